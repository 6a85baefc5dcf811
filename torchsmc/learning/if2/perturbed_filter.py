"""One pass of iterated filtering: a filter in which each particle has parameters of its own."""

import math
from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace
from functools import partial

import torch
from torch import Size, Tensor

from ...compiler.errors import Unsupported, errors_as_unsupported
from ...compiler.trace.validate import trace_graph
from ...core.config import FilterConfig
from ...core.move import move_particles
from ...core.recipe import Recipe
from ...core.stage import Stage, propose_bootstrap
from ...data.series import Data, Missingness, Observation, Series, Step
from ...data.signature import ModelSignature, TensorSpec
from ...engine.prepared import PreparedLikelihood
from ...engine.run import Run
from ...filters.base import ParticleFilter
from ...model.adapter import BoundModel
from ...model.deferred_checks import check_failed
from ...resampling.schemes import systematic
from ...results.state import FilterState
from ...tensors.context import model_context
from ...tensors.pytree import State, gather_particles, tree_map
from ..parameter_space import Packing
from ..problem import Problem
from .pooling import pooled

Free = dict[str, Tensor]
"""Parameters on the unconstrained scale."""

HOPELESS = -1e30
"""The log weight of an impossible particle. Where all are, the swarm goes on unchanged."""


class Swarm:
    """For each start, and each series of the batch, particles that carry parameters.

    Args:
        problem: The model and its data.
        points: Where the particles start, `(N, starts, d)`.
        held: The parameters that are never perturbed.
        early: Those that are perturbed at step 0 alone, or None to find them.

    Attributes:
        free: By name, `(N, starts, *batch, *own shape)`.
    """

    def __init__(
        self, problem: Problem, points: Tensor, held: set[str], early: Collection[str] | None
    ) -> None:
        self.problem, self.size, batch = problem, len(points), problem.signature.batch
        self._given = problem.space.packing.unpack(points)
        self.free = {name: self._spread(name, x, 2) for name, x in self._given.items()}
        self.held, self._data = held, problem.rows(points.shape[1])
        self._outer_dtype = torch.get_default_dtype()
        carried = self._as_carried(self.free)
        own = {
            k: TensorSpec(x.shape[2 + len(batch) :], problem.signature.dtype)
            for k, x in carried.items()
        }
        self._layout = replace(
            problem.signature,
            batch=Size([points.shape[1], *batch]),
            state={"state": problem.signature.state, "free": own},
            periods=None,
            still=None,
        )
        self.early = self._only_at_the_start() if early is None else set(early)
        self._sweeps: list[PreparedLikelihood | None] = []  # It is tried for once.

    def filter(self, first: Tensor, later: Tensor, heat: float) -> Tensor:
        """Take the data once, with perturbations of these sizes, `(d,)`, at step 0 and after it.

        `heat` is as for `pooled`.

        Returns:
            The log-likelihood of the perturbed model for each start.
        """
        start, scales = self._data.rows(0, 1), {"scale": later}
        state = self._run({"scale": first}, start, None).finish(None)[0]
        if self._data.length > 1:
            state = self._after_the_start(scales, state)
        free = gather_particles(
            state.particles["free"], systematic(state.log_weights.nan_to_num(0, 0, 0))
        )
        free = self._as_free(free)
        free |= self._pooled(free, first, later, heat)
        self.free = {name: self._passed_on(name, x) for name, x in free.items()}
        total = self.problem.total(state.log_likelihood)
        return total.where(total > HOPELESS / 2, -math.inf)

    def sharers(self, name: str) -> int:
        """How many series share each value of a parameter."""
        return math.prod(self._holders(name)[dim] for dim in self._shared(name))

    def centres(self) -> Tensor:
        """The mean point of each start, `(starts, d)`."""
        means = {
            name: x.mean([0, *(dim + 2 for dim in self._shared(name))]).view(
                self._given[name].shape[1:]
            )
            for name, x in self.free.items()
        }
        return self.problem.space.packing.pack(means)

    def _run(self, scales: Free, data: Data, state: FilterState | None) -> Run:
        return Run.of(_Perturbed(self, scales), data, state, strict=False, signature=self._layout)

    def _after_the_start(self, scales: Free, state: FilterState) -> FilterState:
        rest, said = self._data.rows(1, None), self.problem.said
        if not self._sweeps:
            run, others = self._run(scales, rest, state), {"scale": scales["scale"] / 2}
            self._sweeps.append(
                PreparedLikelihood.of(run, partial(_Perturbed, self), scales, others)
            )
        if (sweep := self._sweeps[0]) is not None:
            return sweep.state(sweep.filter(scales, said, state=state))
        run = self._run(scales, rest, state)
        return run.finish(None, compile=run.config.compile, said=said)[0]

    def _spread(self, name: str, x: Tensor, lead: int) -> Tensor:
        batch = self.problem.signature.batch
        x = x[(*[slice(None)] * lead, *[None] * self.problem.gaps[name])]
        return x.expand(x.shape[:lead] + batch + x.shape[lead + len(batch) :])

    def _holders(self, name: str) -> Size:
        """The dimensions of `free` after the starts, along which each has a swarm of its own."""
        return self.problem.signature.batch

    def _as_carried(self, free: Free) -> Free:
        """The parameters as a part of the particles."""
        return free

    def _as_free(self, carried: Free) -> Free:
        """The inverse of `_as_carried`."""
        return carried

    def _shared(self, name: str) -> list[int]:
        """The dimensions of the batch along which the series share a parameter."""
        sizes = [1] * self.problem.gaps[name] + list(self._given[name].shape[2:])
        return [dim for dim in range(len(self.problem.signature.batch)) if sizes[dim] == 1]

    def _pooled(self, free: Free, first: Tensor, later: Tensor, heat: float) -> Free:
        """The moving parameters that series share, after a pass, with what all of them taught."""
        packing, added = self.problem.space.packing, {}
        groups: dict[tuple[int, ...], list[str]] = {}
        for name, scale in packing.unpack(first).items():
            steps = 0 if name in self.early else self._data.length - 1
            variance = scale.square() + steps * packing.unpack(later)[name].square()
            dims = tuple(dim + 2 for dim in self._shared(name) if free[name].shape[dim + 2] > 1)
            if dims and name not in self.held and variance.all():
                added[name] = self._spread(name, variance, 0)
                groups.setdefault(dims, []).append(name)
        moved_on: Free = {}
        for dims, names in groups.items():
            moved_on |= self._pooled_along(dims, {name: added[name] for name in names}, free, heat)
        return moved_on

    def _pooled_along(self, dims: tuple[int, ...], added: Free, free: Free, heat: float) -> Free:
        """`pooled` for the parameters in `added`, which are shared along these dimensions."""
        lead = 2 + len(self._holders(next(iter(added))))
        packing = Packing({name: free[name][(0,) * lead] for name in added})
        front = tuple(range(1, 1 + len(dims)))
        before, after = (packing.pack(x).movedim(dims, front) for x in (self.free, free))
        variances = packing.pack(added).expand(*free[next(iter(added))].shape[:lead], -1)
        variances = variances.movedim(dims, front).flatten(1, len(dims))[0, 0]
        new = pooled(before.flatten(1, len(dims)), after.flatten(1, len(dims)), variances, heat)
        return packing.unpack(new.reshape(after.shape).movedim(front, dims))

    def _passed_on(self, name: str, x: Tensor) -> Tensor:
        """What series share goes on to the next, so that in turn it learns from them all."""
        dims = [dim + 2 for dim in self._shared(name)]
        front = x.movedim(dims, list(range(len(dims))))
        rolled = front.reshape(-1, *front.shape[len(dims) :]).roll(1, 0).view(front.shape)
        return rolled.movedim(list(range(len(dims))), dims)

    def recipe(self, scales: Free) -> Recipe:
        """That of a pass with perturbations of these sizes."""
        return Recipe(partial(self.propose, scales), handles_gaps=True)

    def propose(self, scales: Free, stage: Stage) -> tuple[State, Tensor]:
        """Perturb each particle's parameters, and move it by the model that they make."""
        before = self.free if stage.is_first else self._as_free(stage.x["free"])
        free = {}
        for name, scale in self.problem.space.packing.unpack(scales["scale"]).items():
            x, moves = (
                before[name],
                name not in self.held and (stage.is_first or name not in self.early),
            )
            free[name] = x + self._spread(name, scale, 0) * torch.randn_like(x) if moves else x
        gaps = Missingness.NONE if stage.seen is None else Missingness.SOME
        y = Observation(stage.y[:1], None if stage.seen is None else stage.seen[:1], gaps)
        new, log_ratios = self._moved(
            free, stage.x and stage.x["state"], y, stage.step, stage.shape
        )
        return {"state": new, "free": self._as_carried(free)}, log_ratios

    def _bound(self, free: Free, shape: Size) -> tuple[FilterConfig, BoundModel]:
        """To `build`, the particles of all the starts are one batch of parameters."""
        problem, maps = self.problem, self.problem.space.maps
        with model_context(self._outer_dtype, self._layout.device):
            parameters = {
                k: maps[k](v.to(self._given[k].dtype)).flatten(0, 1) for k, v in free.items()
            }
            config = FilterConfig.of(problem.build(parameters))
        signature: ModelSignature = replace(
            problem.signature, batch=Size([shape[0] * shape[1], *shape[2:]])
        )
        model = BoundModel(config.model, signature)
        model.may_look = False
        return config, model

    def _moved(
        self, free: Free, x: State, y: Observation, step: Step, shape: Size
    ) -> tuple[State, Tensor]:
        config, model = self._bound(free, shape)
        signature = model.signature
        recipe = (
            Recipe(propose_bootstrap, handles_gaps=True) if config.recipe.adapted else config.recipe
        )
        x = tree_map(lambda leaf: leaf.flatten(0, 1)[None], x)
        new, log_ratios = move_particles(recipe, model, x, y, step, Size([1, *signature.batch]))
        possible = log_ratios.expand(1, *signature.batch)[0].abs() < -HOPELESS
        for key, check_value in model.check_values.items():
            possible = possible & ~check_failed(key, check_value)
        new = tree_map(lambda leaf: leaf[0].unflatten(0, shape[:2]), new)
        return new, torch.where(possible, log_ratios, HOPELESS).reshape(shape)

    def _only_at_the_start(self) -> set[str]:
        """The parameters that a trace of a later step does not use."""
        signature, free = self._layout, tree_map(lambda x: x[:2].to(self._layout.dtype), self.free)
        series, shape = Series(self._data, signature), Size([2, *signature.batch])

        def rows(row: int) -> tuple[Observation, Step]:
            return Observation(series.y[row, :1]), series.data.step(row)

        with (
            suppress(Unsupported),
            errors_as_unsupported(),
            model_context(signature.dtype, signature.device),
        ):
            x = self._moved(free, None, *rows(0), shape)[0]
            graph, _ = trace_graph(partial(self._moved, shape=shape), (free, x, *rows(1)))
            return {name for place, name in enumerate(free) if place not in graph.used}
        return set()


class _Perturbed(ParticleFilter):
    def __init__(self, swarm: Swarm, scales: Free) -> None:
        example = swarm.problem.example
        super().__init__(example.model, swarm.size)
        self.swarm, self.scales, self.compile = swarm, scales, example.compile

    def recipe(self) -> Recipe:
        return self.swarm.recipe(self.scales)
