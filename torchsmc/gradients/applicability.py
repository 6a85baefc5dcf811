"""Where Fisher's identity gives the gradient of what a filter estimates, and where it does not."""

from ..engine.run import Run
from ..resampling.classical import ClassicalResampler
from ..resampling.independent import IndependentResampler
from ..resampling.selector import Selector
from .autograd_graph import moves
from .complete_data import Terms


def obstacle_in_run(run: Run) -> str | None:
    """Why a run cannot have the smoothed gradient, if that shows before it starts."""
    signature, recipe = run.signature, run.config.recipe
    has_own_rules = recipe.prepare is not None and not recipe.adapted
    if signature.no_smoothing or has_own_rules or not recipe.unbiased:
        return f"{run.config.name} does not weight whole paths by the model's own densities"
    if run.config.selector.group is not None:
        return "gradients do not cross ranks"
    for method in ("transition", "likelihood"):
        if method in signature.simulators:
            return f"{method} returns a simulated value, which has no density"
        if method in signature.random:
            return f"{method} draws random numbers of its own"
    return "the model draws random numbers of its own" if signature.unrepeatable else None


def obstacle_in_terms(terms: dict[str, Terms]) -> str | None:
    """Why the density of the complete data cannot be differentiated in its place."""
    for method, (_, edges, atoms, _) in terms.items():
        if any(map(moves, edges)):
            return f"the support of {method} moves with a parameter, or is not declared"
        if any(atom.moves() for atom in atoms):
            return f"{method} has a point mass, such as a known value, that moves with a parameter"
    return None


def is_familiar(run: Run) -> bool:
    """Whether the filter is known to target the model. A user's own may aim at something else."""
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
