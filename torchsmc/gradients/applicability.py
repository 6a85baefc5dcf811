"""Checks of whether Fisher's identity, and so the smoothed gradient, applies to a run."""

from ..engine.run import Run
from ..resampling.classical import ClassicalResampler
from ..resampling.independent import IndependentResampler
from ..resampling.selector import Selector
from .autograd_graph import depends_on_parameters
from .complete_data import CompleteDataTerms


def obstacle_in_run(run: Run) -> str | None:
    """Return why the smoothed gradient does not apply, or None. This runs no filter."""
    signature, recipe = run.signature, run.config.recipe
    changes_target = recipe.prepare is not None and not recipe.adapted
    if signature.no_smoothing or changes_target or not recipe.unbiased:
        return f"{run.config.name} does not weight whole paths by the model's own densities"
    if run.config.selector.group is not None:
        return "gradients do not cross ranks"
    for method in ("transition", "likelihood"):
        if method in signature.simulators:
            return f"{method} returns a simulated value, which has no density"
        if method in signature.random:
            return f"{method} draws random numbers of its own"
    return "the model draws random numbers of its own" if signature.unrepeatable else None


def obstacle_in_terms(terms: dict[str, CompleteDataTerms]) -> str | None:
    """Return why the gradient of log p(x, y) is not the score, or None.

    Fisher's identity exchanges a derivative with an integral over the states. That is invalid if a
    support or a point mass depends on the parameters.
    """
    for method, term in terms.items():
        if any(map(depends_on_parameters, term.support_bounds)):
            return f"the support of {method} moves with a parameter, or is not declared"
        if any(mass.depends_on_parameters() for mass in term.point_masses):
            return f"{method} has a point mass, such as a known value, that moves with a parameter"
    return None


def targets_the_model(run: Run) -> bool:
    """Return whether the filter is known to target the model's own posterior.

    That requires a built-in proposal and resampler, and a model whose analysis gave no warning. A
    user's own filter may have another target.
    """
    propose = run.config.recipe.propose
    module = getattr(getattr(propose, "func", propose), "__module__", None) or ""
    resampler = run.config.selector.resampler
    while isinstance(resampler, Selector):
        resampler = resampler.resampler
    return (
        module.partition(".")[0] == __name__.partition(".")[0]
        and type(resampler) in (ClassicalResampler, IndependentResampler)
        and not run.signature.remarks
    )
