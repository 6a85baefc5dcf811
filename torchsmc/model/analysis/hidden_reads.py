"""Uses the distributions that a model returned, so that the record shows what only they read.

A flow, or a user's own `log_prob`, may reach a network that the model's methods never touch.
"""

from functools import partial

from torch import Tensor
from torch.distributions import Distribution, Transform

from ...data.signature import OBSERVATION_METHODS
from ...distributions.densities import log_density
from ...distributions.families import CompoundDistribution, is_distribution
from ...distributions.score_function import draw_scored_by_caller
from ...tensors.pytree import leaves
from .dry_run import DryRun, result_or_error
from .site_discovery import dummy_value

_HOLD_THEIR_TENSORS = ("torch.distributions.", "pyro.distributions.torch", "torchsmc.")


def use_distributions(dry_run: DryRun) -> bool:
    """Draw from and evaluate each distribution that may hide a tensor.

    Return False if PyTorch rejected one of them, as it does tensors of another dtype or device.
    """
    outcomes = []
    for method, returned in dry_run.distributions.items():
        run = dry_run.runs.get(method)
        terms = run.terms if run else [(part, None) for part in leaves(returned)]
        for distribution, value, *_ in terms:
            if _may_hide_tensors(distribution):
                with dry_run.running(method):
                    outcomes.append(result_or_error(partial(_use, method, distribution, value)))
    return not any(type(outcome) is RuntimeError for outcome in outcomes)


def _use(method: str, distribution: Distribution, value: Tensor | None) -> None:
    if value is None:
        value = dummy_value(distribution, distribution.batch_shape, method)
    if method in OBSERVATION_METHODS:  # A draw inside its density makes the method random.
        log_density(distribution, value)
    else:
        draw_scored_by_caller(partial(log_density, distribution, value))


def _may_hide_tensors(part: object, outer: tuple[int, ...] = ()) -> bool:
    """Return whether a distribution or transform, or one inside it, runs code that is not known."""
    if isinstance(part, list | tuple):
        return any(_may_hide_tensors(item, outer) for item in part)
    if id(part) in outer:  # A transform and its inverse hold each other.
        return False
    if not (is_distribution(part) or isinstance(part, Transform)):
        return False
    is_known = type(part).__module__.startswith(_HOLD_THEIR_TENSORS)
    if not is_known or isinstance(part, CompoundDistribution):
        return True
    return _may_hide_tensors(list(vars(part).values()), (*outer, id(part)))
