"""The log density of the complete data, log p(x, y), along whole paths."""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Size, Tensor

from ..compiler.nests import map_nest
from ..compiler.trace.vmap_time import map_over_steps
from ..data.series import Series, Step
from ..distributions.families import is_distribution
from ..distributions.validation import RangeCheck
from ..engine.run import Run
from ..model.adapter import BoundModel
from ..model.method_output import MethodOutput
from ..tensors.pytree import State, as_dict, leaves, tree_map
from .support_checks import Atom, atoms_in, edges_of


class Terms(NamedTuple):
    """What one method gives the paths.

    Attributes:
        log_density: `(M, *batch)`, after any dimension of time.
        edges: The tensors that bound its supports.
        atoms: Its point masses.
        has_rsample: Whether a pathwise gradient would flow along any of its draws.
    """

    log_density: Tensor
    edges: list[Tensor]
    atoms: list[Atom]
    has_rsample: Tensor


def complete_data(run: Run, paths: State) -> dict[str, Terms]:
    """By method, the terms of paths `(T, M, *batch, *event)`, summed over time.

    Call it under the model's `settings`.
    """
    model, series = _Unwatched(run.model), run.series
    shape = model.lead(paths)[1:]
    steps = range(series.data.start, series.data.start + len(series))
    inputs = series.data.inputs

    first = tree_map(lambda x: x[0], paths)
    found = {"initial": [model.initial_terms(first, series.data.step(0))]}
    if len(series) > 1:
        before = tree_map(lambda x: x[:-1], paths)
        after, later_inputs = map_nest(lambda x: x[1:], (paths, inputs))
        pairs = (before, after)
        found["transition"] = map_over_steps(model.transition_terms, pairs, steps[1:], later_inputs)
    observed = (paths, *_beside_paths(series, run))
    found["likelihood"] = map_over_steps(model.likelihood_terms, observed, steps, inputs)
    return {method: _summed(terms, shape) for method, terms in found.items()}


class _Unwatched(BoundModel):
    """It keeps no witness and reads no value: the filter has checked these very particles."""

    def __init__(self, bound: BoundModel) -> None:
        super().__init__(bound.model, bound.signature)
        self.may_look = False

    def watch(self, method: str | RangeCheck, values: Tensor, event_dims: int = 0) -> None:
        return

    def watch_ranges(
        self,
        method: str,
        distributions: Iterable[object],
        shape: Size,
        event: tuple[int, ...] = (),
        drawn: bool = True,
    ) -> None:
        return

    def lead(self, x: State) -> Size:
        """The shape of states up to their event."""
        shapes = tree_map(
            lambda part, v: v.shape[: v.dim() - len(part.shape)], self.signature.state, x
        )
        return leaves(shapes)[0]

    def initial_terms(self, x: State, step: Step) -> Terms:
        """A known start is an atom, and has no density."""
        shape = self.lead(x)
        parts = as_dict(self.prior(None, step).parts)
        drawn = {key: part for key, part in parts.items() if is_distribution(part)}
        known = [torch.as_tensor(part) for key, part in parts.items() if key not in drawn]
        distribution = MethodOutput(self, "initial", drawn, step)
        with self.sparing("initial", step, None):
            log_density = distribution.log_density(as_dict(x)) if drawn else torch.zeros(())
        terms = _terms(distribution, log_density.expand(shape))
        return terms._replace(atoms=terms.atoms + [Atom.of(place, True) for place in known])

    def transition_terms(self, pair: tuple[State, State], step: Step) -> Terms:
        before, after = pair
        with self.sparing("transition", step, None):
            distribution = self.distribution("transition", before, step)
            return _terms(distribution, distribution.log_density(after).expand(self.lead(after)))

    def likelihood_terms(self, observed: tuple[State, Tensor, Tensor | None], step: Step) -> Terms:
        x, y, seen = observed
        with self.sparing("likelihood", step, None, seen):
            distribution = self.distribution("likelihood", x, step)
            return _terms(distribution, distribution.log_density(y, seen).expand(self.lead(x)))


def _terms(distribution: MethodOutput, log_density: Tensor) -> Terms:
    parts = leaves(distribution.parts)
    is_of_state = distribution.method != "likelihood"
    return Terms(
        log_density,
        edges=[edge for part in parts for edge in edges_of(part, is_of_state)],
        atoms=[atom for part in parts if is_of_state for atom in atoms_in(part)],
        has_rsample=torch.tensor(is_of_state and any(x.has_rsample for x in parts), device="cpu"),
    )


def _beside_paths(series: Series, run: Run) -> tuple[Tensor, Tensor | None]:
    """`y` and what is seen of it, with a dimension of 1 for the paths and any that it lacks."""
    dims = 2 + len(run.signature.batch) + len(run.signature.observation_shape)
    return map_nest(lambda x: x[:, *[None] * (dims - x.dim())], (series.y, series.seen))


def _summed(by_step: list[Terms], shape: Size) -> Terms:
    rows = [terms.log_density.reshape(-1, *shape) for terms in by_step]
    return Terms(
        log_density=(rows[0] if len(rows) == 1 else torch.cat(rows)).sum(0),
        edges=[edge for terms in by_step for edge in terms.edges],
        atoms=[atom for terms in by_step for atom in terms.atoms],
        has_rsample=by_step[0].has_rsample,
    )
