"""The two halves of a step of particle Gibbs: a new path, and its density given parameters.

If `build` can be traced, both are programs with the parameters and the path among their inputs.
"""

import copy
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, Protocol

import torch
from torch import Tensor

from ...backends.cpu.history import history_in_kernel
from ...core.accumulator import LikelihoodAccumulator
from ...core.config import FilterConfig
from ...core.recipe import Recipe
from ...core.stage import Stage, prior_output, replace_stage
from ...core.time_loop import run_in_chunks
from ...data.series import Missingness, Observation, Series
from ...distributions.densities import log_density
from ...distributions.families import is_distribution
from ...engine.prepared import PreparedLikelihood
from ...engine.run import Run
from ...engine.select import choose_smoothing_pass
from ...filters.base import ParticleFilter
from ...model.components import no_density_error
from ...smoothing.history import native_backwards
from ...tensors.context import model_context
from ...tensors.pytree import State, leaves, tree_map
from ...tensors.weights import NEG_INF, draw_indices
from ..parameter_space import INVALID
from ..problem import Problem
from .conditional_smc import Conditional, redraw

if TYPE_CHECKING:
    from ...backends.cpu.backward_sampling import CpuBackwardSampler


class Halves(Protocol):
    """Points are `(chains, d)`, and a path is `(T, chains, *batch, *event)`."""

    def redraw(self, points: Tensor, path: State) -> State:
        """What `conditional_filter` gives."""

    def log_joint(self, points: Tensor, path: State) -> Tensor:
        """log p(path, y | parameters) for each point, and -inf where the model refuses them.

        The points and the path have as many copies of the chains as these halves were made for.
        """


def halves_of(problem: Problem, points: Tensor, path: State, copies: int = 1) -> Halves:
    """The quickest for a problem, given valid points and a path."""
    traced = None
    if problem.example.compile:
        with suppress(*INVALID):  # Probing may refuse these points for other draws of the state.
            traced = Traced.of(problem, points, path, copies)
    return traced or _Called(problem)


class _Called(NamedTuple):
    """Calls `build` for each set of points."""

    problem: Problem

    def redraw(self, points: Tensor, path: State) -> State:
        problem = self.problem
        data = problem.rows(len(points))
        return redraw(problem.filter_at(points), data, path, True, None, problem.said)

    def log_joint(self, points: Tensor, path: State) -> Tensor:
        problem = self.problem

        def bind(points: Tensor, _: bool) -> Run:
            return Run.of(problem.filter_at(points), problem.rows(len(points)), thorough=False)

        run, valid = problem.tolerantly(bind, points)
        model, signature = run.model, run.signature
        total = torch.zeros(signature.batch, dtype=torch.float64, device=signature.device)
        previous = None
        with model_context(signature.dtype, signature.device):
            for row in range(len(run.series)):
                y, step = run.series[row]
                x = tree_map(lambda leaf, row=row: leaf[row][None], path)
                total = total + model.log_likelihood(x, y, step)
                prior = model.prior(previous, step)
                if not row:
                    _require_same_start(prior.parts, x)
                total = total + (prior.log_density(x) if row else _log_start(prior.parts, x))
                previous = x
        return _by_chain(problem, total.reshape(signature.batch)).where(valid, NEG_INF)


class _Fed(NamedTuple):
    """A sweep that has a path among its inputs, and its data without that."""

    sweep: PreparedLikelihood
    series: Series

    @classmethod
    def of(
        cls,
        kind: "type[_FedConditional | _Following]",
        problem: Problem,
        points: Tensor,
        path: State,
    ) -> "_Fed | None":
        pf = problem.filter_at(points)
        run = Run.of(Conditional(pf, True, path), problem.rows(len(points)), thorough=False)
        fed = copy.copy(run.series)
        fed.data = replace(fed.data, inputs=_inputs_with(run.series, path))
        if kind is _Following:
            # The kernel gives a step with nothing seen no increment, but its move has a density.
            fed.seen = None
            fed.missingness = [Missingness.NONE] * len(fed)
        own = replace(run, config=FilterConfig.of(kind(pf)), series=fed, known=None)
        examples = problem.parameters_at(points), problem.parameters_at(points + 1e-3)
        sweep = PreparedLikelihood.of(own, lambda given: kind(problem.built(given)), *examples)
        return sweep and cls(sweep, run.series)

    def along(self, path: State) -> PreparedLikelihood:
        """The sweep, with this path put in."""
        self.sweep.backend.set_inputs(_inputs_with(self.series, path))
        return self.sweep


class Traced(NamedTuple):
    """Runs in the kernel.

    Attributes:
        conditional: The conditional filter, which keeps its history.
        backwards: Draws a path through that.
        joint: A filter of one particle that follows the path. Its likelihood is the joint density.
    """

    problem: Problem
    conditional: _Fed
    backwards: "CpuBackwardSampler"
    joint: _Fed

    @classmethod
    def of(cls, problem: Problem, points: Tensor, path: State, copies: int = 1) -> "Traced | None":
        """None unless all three programs can be made. `copies` is for `log_joint`."""
        if (held := _Fed.of(_FedConditional, problem, points, path)) is None:
            return None
        following = _Fed.of(_Following, problem, points.repeat(copies, 1), repeated(path, copies))
        if following is None:
            return None
        conditional, run = held.sweep, held.sweep.run
        example = tree_map(lambda x: x[:1], path)
        task = conditional.task._replace(series=held.series, particles=example)
        with model_context(run.signature.dtype, run.signature.device):
            backwards, _ = choose_smoothing_pass(task, partial(native_backwards, "backward"))
        if backwards is None:
            return None
        conditional = conditional._replace(
            backend=conditional.backend.with_summary(history_in_kernel)
        )
        return cls(problem, held._replace(sweep=conditional), backwards, following)

    def redraw(self, points: Tensor, path: State) -> State:
        run, task, backend, _ = self.conditional.along(path)
        parameters = self.problem.parameters_at(points)
        backend.set_parameters(parameters)
        backend.load(None, None)
        accumulator = LikelihoodAccumulator(
            torch.zeros(run.signature.batch, dtype=torch.float64), run.config.size
        )
        for _ in run_in_chunks(backend, task, run.series, accumulator):
            pass
        accumulator.close(self.problem.said)
        last = draw_indices(backend.latest()[1], 1)  # This moves the stream on.
        self.backwards.set_parameters(parameters)
        new, _ = self.backwards.paths(
            backend.kernel_history().generations, last, 0, accumulator.total > NEG_INF
        )
        return tree_map(lambda x: x[:, 0], new)

    def log_joint(self, points: Tensor, path: State) -> Tensor:
        problem, sweep = self.problem, self.joint.along(path)
        if not sweep.builds_distributions:
            sweep.backend.set_parameters(problem.parameters_at(points))
            if (total := sweep.backend.try_log_likelihood()) is not None:
                return problem.total(total)
        return _by_chain(problem, problem.swept(sweep, points, None).log_likelihood)


def repeated(path: State, copies: int) -> State:
    """The path for that many copies of the chains, one after another."""
    return tree_map(lambda x: torch.cat([x] * copies, 1), path)


def _inputs_with(series: Series, path: State) -> dict[str, State]:
    """The inputs of the two filters below."""
    before = tree_map(lambda x: x.roll(1, 0), path)
    return {"given": series.data.inputs, "seen": series.seen, "now": path, "before": before}


def _unpacked(stage: Stage) -> tuple[Stage, State, State]:
    """The stage that the model is to see, and the path at its step and the one before."""
    inputs = stage.step.inputs
    now, before = (tree_map(lambda x: x[None], inputs[key]) for key in ("now", "before"))
    return replace_stage(stage, step=stage.step._replace(inputs=inputs["given"])), now, before


class _FedConditional(Conditional):
    def __init__(self, pf: ParticleFilter) -> None:
        super().__init__(pf, True, None)

    def propose(self, stage: Stage) -> tuple[State, Tensor]:
        stage, now, before = _unpacked(stage)
        return self.holding(stage, now, lambda: before)


class _Following(ParticleFilter):
    def __init__(self, pf: ParticleFilter) -> None:
        super().__init__(pf.model, 1, ess_threshold=0.0, compile=pf.compile)

    def recipe(self) -> Recipe:
        return Recipe(self._follow)

    def _follow(self, stage: Stage) -> tuple[State, Tensor]:
        seen = stage.step.inputs["seen"]
        stage, now, _ = _unpacked(stage)
        if seen is not None:
            stage = replace_stage(stage, y=Observation(stage.y, seen, Missingness.SOME))
        x = tree_map(lambda leaf: leaf.expand(stage.shape[0], *leaf.shape[1:]).clone(), now)
        prior = prior_output(stage)
        log_prior = _log_start(prior.parts, x) if stage.is_first else prior.log_density(x)
        return x, stage.log_likelihood(x) + log_prior


def _by_chain(problem: Problem, by_series: Tensor) -> Tensor:
    total = problem.total(by_series)
    return total.where(total.isfinite(), NEG_INF)


def _log_start(initial: object, x: State) -> Tensor | float:
    """The log density of the first state. A known part of it counts for nothing."""
    pairs = leaves(tree_map(lambda *pair: pair, initial, x))
    return sum(log_density(start, value) for start, value in pairs if is_distribution(start))


def _require_same_start(initial: object, x: State) -> None:
    for start, value in leaves(tree_map(lambda *pair: pair, initial, x)):
        if not is_distribution(start) and not (value == start).all():
            raise no_density_error("initial", "particle Gibbs, to learn a parameter of the start,")
