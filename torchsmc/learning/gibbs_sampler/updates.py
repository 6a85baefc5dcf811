"""The two updates of particle Gibbs: conditional SMC for the path, and the joint density.

If `build` can be traced, both are compiled programs that take the parameters and the path as
inputs. Otherwise `build` is called each time.
"""

import copy
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, Protocol

import torch
from torch import Tensor

from ...backends.cpu.history import history_in_kernel
from ...core.accumulator import LikelihoodAccumulator
from ...core.config import FilterConfig
from ...core.recipe import Recipe
from ...core.stage import Stage, replace_stage, step_density
from ...core.time_loop import run_in_chunks
from ...data.series import Missingness, Observation, Series
from ...engine.prepared import PreparedLikelihood
from ...engine.run import Run
from ...engine.select import choose_smoothing_pass
from ...filters.base import ParticleFilter
from ...model.joint_density import StepDensity
from ...smoothing.history import make_cpu_backward_sampler
from ...tensors.context import model_context
from ...tensors.pytree import State, tree_map
from ...tensors.weights import NEG_INF, draw_indices
from ..problem import Problem
from .conditional_smc import ConditionalFilter, redraw_path

if TYPE_CHECKING:
    from ...backends.cpu.backward_sampling import CpuBackwardSampler


class GibbsUpdates(Protocol):
    """Both updates. Points are `(chains, d)`, and a path is `(T, chains, *batch, *event)`."""

    def redraw(self, points: Tensor, path: State) -> State:
        """Draw a new path by conditional SMC, as `conditional_filter` does."""

    def follow(self, points: Tensor, path: State) -> tuple[Tensor, State]:
        """Return log p(path, y | parameters) for each point, and the path that it is of.

        That path has the given values where the state has noise, and elsewhere those that the
        point implies. So a parameter can move a point mass. An invalid point gets -inf.

        The points and the path hold as many `copies` of the chains as `make_updates` was told.
        """


def make_updates(problem: Problem, points: Tensor, path: State, copies: int = 1) -> GibbsUpdates:
    """Return traced updates if possible, or else untraced ones. The points must be valid."""
    traced = None
    if problem.example.compile:
        with problem.rejections.caught():  # The model analysis draws other states.
            traced = TracedUpdates.of(problem, points, path, copies)
    return traced or _UntracedUpdates(problem)


class _UntracedUpdates(NamedTuple):
    """Updates that call `build` for each set of points."""

    problem: Problem

    def redraw(self, points: Tensor, path: State) -> State:
        problem = self.problem
        data = problem.rows(len(points))
        return redraw_path(problem.filter_at(points), data, path, True, None, problem.warned)

    def follow(self, points: Tensor, path: State) -> tuple[Tensor, State]:
        everyone = torch.arange(len(points), device=points.device)

        def follow_rows(rows: Tensor, _: bool) -> tuple[Tensor, State]:
            return self._follow(points[rows], tree_map(lambda x: x[:, rows], path))

        rejections = self.problem.rejections
        (total, path), valid = rejections.call_on_valid_rows(follow_rows, everyone)
        return total.where(valid, NEG_INF), path

    def _follow(self, points: Tensor, path: State) -> tuple[Tensor, State]:
        """Implement `follow`, unless the user's code raises."""
        problem = self.problem
        run = problem.run_of(problem.filter_at(points), problem.rows(len(points)))
        model, signature = run.model, run.signature
        total = torch.zeros(signature.batch, dtype=torch.float64, device=signature.device)
        states: list[State] = []
        with model_context(signature.dtype, signature.device):
            for row in range(len(run.series)):
                y, step = run.series[row]
                density = StepDensity(model, states[-1] if states else None, step)
                given = tree_map(lambda leaf, row=row: leaf[row][None], path)
                states.append(density.onto_point_masses(given))
                total = total + density.log_joint(states[-1], y)
                if row < signature.opening_steps:
                    total = total.masked_fill(model.failed_elements(), NEG_INF)
        by_chain = _sum_by_chain(problem, total.reshape(signature.batch))
        return by_chain, tree_map(lambda *steps: torch.cat(steps), *states)


class _PathProgram(NamedTuple):
    """A traced filter that takes a path among its inputs, and keeps its history.

    Attributes:
        prepared: The traced filter.
        series: The data, without the path.
    """

    prepared: PreparedLikelihood
    series: Series

    @classmethod
    def of(
        cls,
        filter_class: "type[_InputConditionalFilter | _JointDensityFilter]",
        problem: Problem,
        points: Tensor,
        path: State,
    ) -> "_PathProgram | None":
        pf = problem.filter_at(points)
        run = Run.of(ConditionalFilter(pf, True, path), problem.rows(len(points)), thorough=False)
        series = copy.copy(run.series)
        series.data = replace(series.data, inputs=_inputs_with_path(run.series, path))
        if filter_class is _JointDensityFilter:
            # The kernel adds nothing for an unobserved step, but its transition has a density.
            series.seen = None
            series.missingness = [Missingness.NONE] * len(series)
        path_run = replace(run, config=FilterConfig.of(filter_class(pf)), series=series, known=None)
        examples = problem.parameters_at(points), problem.parameters_at(points + 1e-3)
        prepared = PreparedLikelihood.of(
            path_run, lambda given: filter_class(problem.build_filter(given)), *examples
        )
        if prepared is None:
            return None
        backend = prepared.backend.with_summary(history_in_kernel)
        return cls(prepared._replace(backend=backend), run.series)

    def with_path(self, path: State) -> PreparedLikelihood:
        """Set the path among the inputs, and return the traced filter."""
        self.prepared.backend.set_inputs(_inputs_with_path(self.series, path))
        return self.prepared


class TracedUpdates(NamedTuple):
    """Updates that run in the CPU kernel.

    Attributes:
        problem: The problem being sampled.
        conditional: The conditional filter.
        backward_sampler: Draws a path from that history.
        joint: A filter of one particle that follows the path. Its likelihood is the joint density.
    """

    problem: Problem
    conditional: _PathProgram
    backward_sampler: "CpuBackwardSampler"
    joint: _PathProgram

    @classmethod
    def of(
        cls, problem: Problem, points: Tensor, path: State, copies: int = 1
    ) -> "TracedUpdates | None":
        """Trace the three programs, or return None if one fails. `copies` is for `follow`."""
        if (program := _PathProgram.of(_InputConditionalFilter, problem, points, path)) is None:
            return None
        joint = _PathProgram.of(
            _JointDensityFilter, problem, points.repeat(copies, 1), repeat_chains(path, copies)
        )
        if joint is None:
            return None
        conditional, run = program.prepared, program.prepared.run
        example = tree_map(lambda x: x[:1], path)
        task = conditional.task._replace(series=program.series, particles=example)
        with model_context(run.signature.dtype, run.signature.device):
            backward_sampler, _ = choose_smoothing_pass(
                task, partial(make_cpu_backward_sampler, "backward")
            )
        if backward_sampler is None:
            return None
        return cls(problem, program, backward_sampler, joint)

    def redraw(self, points: Tensor, path: State) -> State:
        run, task, backend, _ = self.conditional.with_path(path)
        parameters = self.problem.parameters_at(points)
        backend.set_parameters(parameters)
        backend.load(None, None)
        accumulator = LikelihoodAccumulator(
            torch.zeros(run.signature.batch, dtype=torch.float64), run.config.size
        )
        for _ in run_in_chunks(backend, task, run.series, accumulator):
            pass
        accumulator.close(self.problem.warned)
        last = draw_indices(backend.latest()[1], 1)  # This advances the random stream.
        self.backward_sampler.set_parameters(parameters)
        new, _ = self.backward_sampler.paths(
            backend.kernel_history().generations, last, 0, accumulator.total > NEG_INF
        )
        return tree_map(lambda x: x[:, 0], new)

    def follow(self, points: Tensor, path: State) -> tuple[Tensor, State]:
        problem, prepared = self.problem, self.joint.with_path(path)
        by_series = None
        if not prepared.builds_distributions:
            prepared.backend.set_parameters(problem.parameters_at(points))
            by_series = prepared.backend.try_log_likelihood()
        if by_series is None:
            by_series = problem.run_prepared(prepared, points, None).log_likelihood
        generations = prepared.backend.kernel_history().generations
        followed, _, _ = generations.read_slots(range(1, generations.depth))
        return _sum_by_chain(problem, by_series), tree_map(lambda x: x[:, 0], followed)


def repeat_chains(path: State, copies: int) -> State:
    """Repeat a path along its dimension of chains."""
    return tree_map(lambda x: torch.cat([x] * copies, 1), path)


def _inputs_with_path(series: Series, path: State) -> dict[str, State]:
    """Return the inputs of `_InputConditionalFilter` and `_JointDensityFilter`."""
    previous = tree_map(lambda x: x.roll(1, 0), path)
    return {"given": series.data.inputs, "seen": series.seen, "current": path, "previous": previous}


def _split_inputs(stage: Stage) -> tuple[Stage, State, State]:
    """Return the stage with the model's own inputs, and the path at this step and the last."""
    inputs = stage.step.inputs
    current = tree_map(lambda x: x[None], inputs["current"])
    previous = tree_map(lambda x: x[None], inputs["previous"])
    step = stage.step._replace(inputs=inputs["given"])
    return replace_stage(stage, step=step), current, previous


class _InputConditionalFilter(ConditionalFilter):
    """The conditional filter, with the reference read from each step's inputs."""

    def __init__(self, pf: ParticleFilter) -> None:
        super().__init__(pf, True, None)

    def propose(self, stage: Stage) -> tuple[State, Tensor]:
        stage, current, previous = _split_inputs(stage)
        return self.propose_with_reference(stage, current, lambda: previous)


class _JointDensityFilter(ParticleFilter):
    """One particle that follows the path in the inputs, weighted by the joint density."""

    def __init__(self, pf: ParticleFilter) -> None:
        super().__init__(pf.model, 1, ess_threshold=0.0, compile=pf.compile)

    def recipe(self) -> Recipe:
        return Recipe(self._follow)

    def _follow(self, stage: Stage) -> tuple[State, Tensor]:
        seen = stage.step.inputs["seen"]
        stage, current, _ = _split_inputs(stage)
        x = tree_map(lambda leaf: leaf.expand(stage.shape[0], *leaf.shape[1:]).clone(), current)
        density = step_density(stage)
        x = density.onto_point_masses(x)
        return x, density.log_joint(x, Observation(stage.y, seen))


def _sum_by_chain(problem: Problem, by_series: Tensor) -> Tensor:
    total = problem.total(by_series)
    return total.where(total.isfinite(), NEG_INF)
