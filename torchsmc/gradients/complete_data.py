"""The complete-data log density, log p(x, y), of whole paths."""

from collections.abc import Collection, Iterable
from typing import NamedTuple

import torch
from torch import Size, Tensor

from ..compiler.trace.vmap_time import map_over_steps
from ..data.series import Series, Step
from ..data.step import idle_units
from ..distributions.families import is_distribution
from ..distributions.validation import RangeCheck
from ..engine.run import Run
from ..model.adapter import BoundModel
from ..model.joint_density import StepDensity
from ..model.method_output import MethodOutput
from ..tensors.pytree import State, leaves, map_instances, tree_map
from .support_checks import MaskedPointMass, point_masses_of, support_bounds_of

METHODS = ("initial", "transition", "likelihood")


class CompleteDataTerms(NamedTuple):
    """One model method's contribution to log p(x, y).

    Attributes:
        log_density: `(M, *batch)` for M paths, after a time dimension if there is one.
        support_bounds: The tensors that bound the supports of the method's distributions.
        point_masses: The point masses of those distributions.
        has_rsample: Whether a pathwise gradient would flow through any of the method's draws.
    """

    log_density: Tensor
    support_bounds: list[Tensor]
    point_masses: list[MaskedPointMass]
    has_rsample: Tensor


def complete_data_terms(
    run: Run, paths: State, methods: Collection[str] = METHODS
) -> dict[str, CompleteDataTerms]:
    """Return the terms of log p(x, y) that come from `methods`, each summed over time.

    `paths` has shape `(T, M, *batch, *event)`. Call this inside `model_context`.
    """
    model = _UncheckedModel(run.model)
    series = run.series
    shape = run.signature.leading_shape(paths)[1:]

    by_method: dict[str, list[CompleteDataTerms]] = {}
    if "initial" in methods:
        first = tree_map(lambda x: x[0], paths)
        by_method["initial"] = [model.prior_terms((None, first), series.step(0))]
    if "transition" in methods and len(series) > 1:
        before = tree_map(lambda x: x[:-1], paths)
        pairs = (before, tree_map(lambda x: x[1:], paths))
        by_method["transition"] = map_over_steps(model.prior_terms, pairs, series, slice(1, None))
    if "likelihood" in methods:
        rows = series.data.observed_rows
        observed = map_instances(lambda x: x[rows], (paths, *_aligned_observations(series, run)))
        by_method["likelihood"] = map_over_steps(model.likelihood_terms, observed, series, rows)
    return {method: _sum_over_time(terms, shape) for method, terms in by_method.items()}


class _UncheckedModel(BoundModel):
    """Evaluates a model's densities with no NaN or range checks, and no read of a value.

    The filter has already checked the particles that the paths are made of.
    """

    def __init__(self, bound: BoundModel) -> None:
        super().__init__(bound.model, bound.signature)
        self.may_look = False

    def watch(self, method: str | RangeCheck, values: Tensor, event_dims: int = 0) -> None:
        return

    def watch_ranges(
        self, method: str, distributions: Iterable[object], shape: Size, drawn: bool = True
    ) -> None:
        return

    def prior_terms(self, pair: tuple[State | None, State], step: Step) -> CompleteDataTerms:
        """Return the terms of a state given the one before it, which is None at step 0."""
        before, after = pair
        density = StepDensity(self, before, step)
        shape = self.signature.leading_shape(after)
        return _terms(density.prior, density.log_prior(after).expand(shape))

    def likelihood_terms(
        self, observed: tuple[State, Tensor, Tensor | None], step: Step
    ) -> CompleteDataTerms:
        x, y, seen = observed
        with self.sparing("likelihood", step, None, seen):
            output = self.distribution("likelihood", x, step)
            log_density = output.log_density(y, seen)
            if (idle := idle_units(step)) is not None:  # A factor needs no observation.
                log_density = log_density.where(~idle, 0.0)
            return _terms(output, log_density.expand(self.signature.leading_shape(x)))


def _terms(output: MethodOutput, log_density: Tensor) -> CompleteDataTerms:
    """Return the terms of a method's output. A known initial value is a point mass."""
    parts = [part for part in leaves(output.parts) if is_distribution(part)]
    known = [torch.as_tensor(part) for part in leaves(output.parts) if not is_distribution(part)]
    is_of_state = output.method != "likelihood"
    point_masses = [mass for part in parts if is_of_state for mass in point_masses_of(part)]
    return CompleteDataTerms(
        log_density,
        support_bounds=[bound for part in parts for bound in support_bounds_of(part, is_of_state)],
        point_masses=point_masses + [MaskedPointMass.of(value, True) for value in known],
        has_rsample=torch.tensor(is_of_state and any(x.has_rsample for x in parts), device="cpu"),
    )


def _aligned_observations(series: Series, run: Run) -> tuple[Tensor, Tensor | None]:
    """Return `y` and its observed mask, shaped to broadcast with the paths.

    Singleton dimensions are inserted after time: one for the paths, and any that `y` lacks.
    """
    dims = 2 + len(run.signature.batch) + len(run.signature.observation_shape)
    return map_instances(lambda x: x[:, *[None] * (dims - x.dim())], (series.y, series.seen))


def _sum_over_time(by_step: list[CompleteDataTerms], shape: Size) -> CompleteDataTerms:
    """Sum the log densities over time, and collect the support bounds and the point masses."""
    rows = [terms.log_density.reshape(-1, *shape) for terms in by_step]
    return CompleteDataTerms(
        log_density=(rows[0] if len(rows) == 1 else torch.cat(rows)).sum(0),
        support_bounds=[bound for terms in by_step for bound in terms.support_bounds],
        point_masses=[mass for terms in by_step for mass in terms.point_masses],
        has_rsample=by_step[0].has_rsample,
    )
