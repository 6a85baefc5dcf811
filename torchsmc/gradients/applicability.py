"""Checks of whether Fisher's identity, and so the smoothed gradient, applies to a run."""

from ..engine.run import Run
from ..model.properties import Findings, Property
from ..resampling.classical import ClassicalResampler
from ..resampling.independent import IndependentResampler
from ..resampling.selector import Selector
from .autograd_graph import depends_on_parameters
from .complete_data import CompleteDataTerms


def findings_in_terms(terms: dict[str, CompleteDataTerms]) -> Findings:
    """Return why the gradient of log p(x, y) is not the score. The result is empty if it is.

    Fisher's identity exchanges a derivative with an integral over the states. That is invalid if a
    support or a point mass depends on the parameters.
    """
    for method, term in terms.items():
        if any(map(depends_on_parameters, term.support_bounds)):
            return {Property.FIXED_SUPPORTS: f"the support of {method} moves, or is not declared"}
        if any(mass.depends_on_parameters() for mass in term.point_masses):
            reason = f"{method} has a point mass, such as a known value, that moves"
            return {Property.FIXED_SUPPORTS: reason}
    return {}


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
        and run.config.selector.group is None
    )
