"""One iteration of IF2: a filter in which each particle carries its own perturbed parameters.

Following Ionides et al. (2015), the particles' parameter values are called a swarm.
"""

import math
from collections.abc import Collection
from dataclasses import replace
from functools import partial

import torch
from torch import Size, Tensor

from ...compiler.errors import Unsupported, errors_as_unsupported
from ...compiler.trace.validate import trace_graph
from ...core.config import FilterConfig
from ...core.move import move_particles
from ...core.recipe import Recipe
from ...core.stage import Stage, observation_of, propose_bootstrap
from ...data.series import Data, Missingness, Observation, Series, Step
from ...data.signature import ModelSignature, TensorSpec
from ...data.step import without_idle
from ...engine.explanation import Decision
from ...engine.prepared import PreparedRun
from ...engine.run import Run
from ...filters.base import ParticleFilter
from ...model.adapter import BoundModel
from ...resampling.schemes import systematic
from ...results.state import FilterState
from ...tensors.context import model_context
from ...tensors.particles import gather_particles
from ...tensors.pytree import State, tree_map
from ..parameter_space import Packing
from ..problem import Problem
from .pooling import pool_swarms

Params = dict[str, Tensor]
"""Parameters on the unconstrained scale, by name."""

IMPOSSIBLE_LOG_WEIGHT = -1e30
"""Finite, so that a swarm whose particles are all impossible continues unchanged."""


class Swarm:
    """The parameter swarms of IF2: one for each start and each series of the batch.

    Args:
        problem: The model and its data.
        points: The initial unconstrained parameters of the particles, `(N, starts, d)`.
        held: The names of the parameters that are never perturbed.
        start_only: The names of the initial-value parameters, which are perturbed only at step 0.
            If None, they are found by tracing the model.

    Attributes:
        params: The unconstrained parameters by name, `(N, starts, *batch, *parameter shape)`.
    """

    def __init__(
        self, problem: Problem, points: Tensor, held: set[str], start_only: Collection[str] | None
    ) -> None:
        self.problem = problem
        self.size = len(points)
        batch = problem.signature.batch
        self._initial = problem.space.packing.unpack(points)
        self.params = {name: self._expand_to_batch(name, x, 2) for name, x in self._initial.items()}
        self.held = held
        self._data = problem.rows(points.shape[1])
        self._outer_dtype = torch.get_default_dtype()
        carried = self._to_particles(self.params)
        specs = {
            k: TensorSpec(x.shape[2 + len(batch) :], problem.signature.dtype)
            for k, x in carried.items()
        }
        self._signature = replace(
            problem.signature,
            batch=Size([points.shape[1], *batch]),
            state={"state": problem.signature.state, "params": specs},
            periods=None,
            still=None,
        )
        self.start_only, reason = set(start_only or ()), "start_only was given"
        if start_only is None:
            self.start_only, reason = self._find_start_only()
        names = ", ".join(sorted(self.start_only)) or "none"
        problem.record(Decision("perturbed only at step 0", names, reason, "start_only="))
        self._prepared: PreparedRun | None = None

    def filter(self, first: Tensor, later: Tensor, temperature: float) -> Tensor:
        """Filter the data once with perturbed parameters, and update the swarms.

        Args:
            first: The standard deviations of the perturbations at step 0, `(d,)`.
            later: Those at each later step, `(d,)`.
            temperature: As for `pool_swarms`.

        Returns:
            The log-likelihood of the perturbed model, for each start.
        """
        start, scales = self._data.rows(0, 1), {"scale": later}
        state = self._run({"scale": first}, start, None).finish(None)[0]
        if self._data.length > 1:
            state = self._filter_later_steps(scales, state)
        ancestors = systematic(state.log_weights.nan_to_num(0, 0, 0))
        params = self._from_particles(gather_particles(state.particles["params"], ancestors))
        params |= self._pool(params, first, later, temperature)
        self.params = {name: self._rotate_series(name, x) for name, x in params.items()}
        total = self.problem.total(state.log_likelihood)
        return total.where(total > IMPOSSIBLE_LOG_WEIGHT / 2, -math.inf)

    def num_sharing(self, name: str) -> int:
        """Return how many series share each value of a parameter."""
        return math.prod(self._swarm_shape(name)[dim] for dim in self._shared_dims(name))

    def centres(self) -> Tensor:
        """Return the mean of the unconstrained parameters of each start, `(starts, d)`."""
        means = {
            name: x.mean([0, *(dim + 2 for dim in self._shared_dims(name))]).view(
                self._initial[name].shape[1:]
            )
            for name, x in self.params.items()
        }
        return self.problem.space.packing.pack(means)

    def _run(self, scales: Params, data: Data, state: FilterState | None) -> Run:
        return Run.of(
            _PerturbedFilter(self, scales), data, state, strict=False, signature=self._signature
        )

    def _filter_later_steps(self, scales: Params, state: FilterState) -> FilterState:
        """Filter steps 1 onwards. Only the scales and the state change between iterations."""
        if self._prepared is None:
            run = self._run(scales, self._data.rows(1, None), state)
            others = {"scale": scales["scale"] / 2}
            build = partial(_PerturbedFilter, self)
            self._prepared = PreparedRun(run, build, scales, others, check=None)
            self.problem.record(self._prepared.decisions()[0])
        return self._prepared.state(self._prepared.filter(scales, self.problem.warned, state=state))

    def _expand_to_batch(self, name: str, x: Tensor, lead: int) -> Tensor:
        """Give each series a copy of `x`, by adding batch dimensions after the first `lead`."""
        batch = self.problem.signature.batch
        x = x[(*[slice(None)] * lead, *[None] * self.problem.singleton_dims[name])]
        return x.expand(x.shape[:lead] + batch + x.shape[lead + len(batch) :])

    def _swarm_shape(self, name: str) -> Size:
        """Return the dimensions of `params` after the starts that index separate swarms."""
        return self.problem.signature.batch

    def _to_particles(self, params: Params) -> Params:
        """Convert the parameters to the shape in which the particles carry them."""
        return params

    def _from_particles(self, carried: Params) -> Params:
        """Invert `_to_particles`."""
        return carried

    def _shared_dims(self, name: str) -> list[int]:
        """Return the batch dimensions along which the series share a parameter."""
        sizes = [1] * self.problem.singleton_dims[name] + list(self._initial[name].shape[2:])
        return [dim for dim in range(len(self.problem.signature.batch)) if sizes[dim] == 1]

    def _pool(self, params: Params, first: Tensor, later: Tensor, temperature: float) -> Params:
        """Return the perturbed parameters that series share, pooled across those series."""
        packing, added = self.problem.space.packing, {}
        groups: dict[tuple[int, ...], list[str]] = {}
        for name, scale in packing.unpack(first).items():
            steps = 0 if name in self.start_only else self._data.length - 1
            variance = scale.square() + steps * packing.unpack(later)[name].square()
            dims = tuple(
                dim + 2 for dim in self._shared_dims(name) if params[name].shape[dim + 2] > 1
            )
            if dims and name not in self.held and variance.all():
                added[name] = self._expand_to_batch(name, variance, 0)
                groups.setdefault(dims, []).append(name)
        result: Params = {}
        for dims, names in groups.items():
            result |= self._pool_along(
                dims, {name: added[name] for name in names}, params, temperature
            )
        return result

    def _pool_along(
        self, dims: tuple[int, ...], added: Params, params: Params, temperature: float
    ) -> Params:
        """Apply `pool_swarms` to the parameters in `added`, which are shared along `dims`."""
        lead = 2 + len(self._swarm_shape(next(iter(added))))
        packing = Packing({name: params[name][(0,) * lead] for name in added})
        front = tuple(range(1, 1 + len(dims)))
        before, after = (packing.pack(x).movedim(dims, front) for x in (self.params, params))
        variances = packing.pack(added).expand(*params[next(iter(added))].shape[:lead], -1)
        variances = variances.movedim(dims, front).flatten(1, len(dims))[0, 0]
        new = pool_swarms(
            before.flatten(1, len(dims)), after.flatten(1, len(dims)), variances, temperature
        )
        return packing.unpack(new.reshape(after.shape).movedim(front, dims))

    def _rotate_series(self, name: str, x: Tensor) -> Tensor:
        """Pass each shared parameter's swarm to the next series, so that it visits them all."""
        dims = [dim + 2 for dim in self._shared_dims(name)]
        front = x.movedim(dims, list(range(len(dims))))
        rolled = front.reshape(-1, *front.shape[len(dims) :]).roll(1, 0).view(front.shape)
        return rolled.movedim(list(range(len(dims))), dims)

    def recipe(self, scales: Params) -> Recipe:
        """Return the recipe of one iteration, with perturbations of these scales."""
        return Recipe(partial(self.propose, scales), handles_gaps=True)

    def propose(self, scales: Params, stage: Stage) -> tuple[dict[str, State], Tensor]:
        """Perturb each particle's parameters, and propagate its state under them.

        The parameters are perturbed once for each observation, however many sub-steps it has.
        """
        is_between = observation_of(stage).missingness is Missingness.BETWEEN
        before = self.params if stage.is_first else self._from_particles(stage.x["params"])
        params = {}
        for name, scale in self.problem.space.packing.unpack(scales["scale"]).items():
            x = before[name]
            is_due = stage.is_first or not (is_between or name in self.start_only)
            if is_due and name not in self.held:
                x = x + self._expand_to_batch(name, scale, 0) * torch.randn_like(x)
            params[name] = x
        missingness = Missingness.NONE if stage.seen is None else Missingness.SOME
        missingness = Missingness.BETWEEN if is_between else missingness
        y = Observation(stage.y[:1], None if stage.seen is None else stage.seen[:1], missingness)
        new, log_ratios = self._propagate(
            params, stage.x and stage.x["state"], y, stage.step, stage.shape
        )
        return {"state": new, "params": self._to_particles(params)}, log_ratios

    def _build_model(self, params: Params, shape: Size) -> tuple[FilterConfig, BoundModel]:
        """Build the filter and the model for the parameters of every particle.

        `build` receives the particles of all the starts as one batch of parameters.
        """
        problem, maps = self.problem, self.problem.space.transforms
        with model_context(self._outer_dtype, self._signature.device):
            parameters = {
                k: maps[k](v.to(self._initial[k].dtype)).flatten(0, 1) for k, v in params.items()
            }
            config = FilterConfig.of(problem.build(parameters))
        signature: ModelSignature = replace(
            problem.signature, batch=Size([shape[0] * shape[1], *shape[2:]])
        )
        model = BoundModel(config.model, signature)
        model.may_look = False
        model.masks_draws = True
        return config, model

    def _propagate(
        self, params: Params, x: State | None, y: Observation, step: Step, shape: Size
    ) -> tuple[State, Tensor]:
        """Return each particle's new state and incremental log weight, under its own parameters.

        A particle for which the model fails gets `IMPOSSIBLE_LOG_WEIGHT`.
        """
        config, model = self._build_model(params, shape)
        signature = model.signature
        recipe = (
            Recipe(propose_bootstrap, handles_gaps=True) if config.recipe.adapted else config.recipe
        )
        x = tree_map(lambda leaf: leaf.flatten(0, 1)[None], x)
        new, log_ratios = move_particles(recipe, model, x, y, step, Size([1, *signature.batch]))
        possible = log_ratios.expand(1, *signature.batch)[0].abs() < -IMPOSSIBLE_LOG_WEIGHT
        possible = possible & ~model.failed_elements()
        new = tree_map(lambda leaf: leaf[0].unflatten(0, shape[:2]), new)
        return new, torch.where(possible, log_ratios, IMPOSSIBLE_LOG_WEIGHT).reshape(shape)

    def _find_start_only(self) -> tuple[set[str], str]:
        """Return the parameters that a trace of step 1 does not use, and that or another reason."""
        if self._data.length == 1:
            return set(), "there is no later step"
        signature, params = (
            self._signature,
            tree_map(lambda x: x[:2].to(self._signature.dtype), self.params),
        )
        series, shape = Series(self._data, signature), Size([2, *signature.batch])

        def rows(row: int) -> tuple[Observation, Step]:
            return Observation(series.y[row, :1]), without_idle(series.step(row))

        try:
            with errors_as_unsupported(), model_context(signature.dtype, signature.device):
                x = self._propagate(params, None, *rows(0), shape)[0]
                graph, _ = trace_graph(partial(self._propagate, shape=shape), (params, x, *rows(1)))
        except Unsupported as reason:
            return set(), f"step 1 could not be traced: {reason}"
        unused = {name for position, name in enumerate(params) if position not in graph.used}
        return unused, "a trace of step 1 uses every other parameter"


class _PerturbedFilter(ParticleFilter):
    """Presents one iteration of a swarm as a `ParticleFilter`, so that the engine can run it."""

    def __init__(self, swarm: Swarm, scales: Params) -> None:
        example = swarm.problem.example
        super().__init__(example.model, swarm.size)
        self.swarm, self.scales, self.compile = swarm, scales, example.compile

    def recipe(self) -> Recipe:
        return self.swarm.recipe(self.scales)
