"""The two updates of particle Gibbs: conditional SMC for the path, and the joint density.

If `build` can be traced, both are compiled programs that take the parameters and the path as
inputs. Otherwise `build` is called each time.
"""

import copy
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ...core.config import FilterConfig
from ...core.recipe import Recipe
from ...core.stage import Stage, observation_of, replace_stage, step_density
from ...data.series import Missingness, Series
from ...engine.explanation import Decision
from ...engine.prepared import PreparedRun
from ...engine.run import Run
from ...filters.base import ParticleFilter
from ...model.joint_density import StepDensity
from ...tensors.context import model_context, widest_float
from ...tensors.pytree import State, tree_map
from ...tensors.weights import NEG_INF
from ..problem import Problem
from .conditional_smc import ConditionalFilter, redraw_path

_TRACED = Decision(
    "scheme",
    "conditional SMC with backward sampling, then a random walk given the path",
    "both updates run in the CPU kernel, with the parameters and the path as inputs",
    "compile=",
)
_UNTRACED = _TRACED._replace(
    choice="conditional SMC with ancestor sampling, then a random walk given the path",
    reason="the two updates are not both in the CPU kernel, so each calls build",
)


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
            trace = partial(TracedUpdates.of, problem, points, path, copies)
            traced = problem.once((TracedUpdates, len(points), copies), trace)
    problem.record(_TRACED if traced else _UNTRACED)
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
        run = problem.run_at(points)
        model, signature = run.model, run.signature
        total = torch.zeros(
            signature.batch, dtype=widest_float(signature.device), device=signature.device
        )
        states: list[State] = []
        with model_context(signature.dtype, signature.device):
            for row in range(len(run.series)):
                y, step = run.series[row]
                density = StepDensity(model, states[-1] if states else None, step)
                given = tree_map(lambda leaf, row=row: leaf[row][None], path)
                states.append(density.onto_point_masses(given))
                total = total + density.log_joint(states[-1], y)
                if step.t < signature.opening_steps:
                    total = total.masked_fill(model.failed_elements(), NEG_INF)
        by_chain = _sum_by_chain(problem, total.reshape(signature.batch))
        return by_chain, tree_map(lambda *steps: torch.cat(steps), *states)


class TracedUpdates(NamedTuple):
    """Updates that run in the CPU kernel. Both filters take the path among their inputs.

    Attributes:
        problem: The problem being sampled.
        series: The data, without the path.
        copied_series: The same for the copies of the chains that `follow` takes.
        conditional: The conditional filter, from whose history a path is drawn backwards.
        joint: A filter of one particle that follows the path. Its likelihood is the joint density.
    """

    problem: Problem
    series: Series
    copied_series: Series
    conditional: PreparedRun
    joint: PreparedRun

    @classmethod
    def of(
        cls, problem: Problem, points: Tensor, path: State, copies: int = 1, strict: bool = True
    ) -> "TracedUpdates | None":
        """Trace the updates, or return None if the kernel cannot run them.

        `copies` is for `follow`. `strict` is as for `Run`, and applies to the conditional filter.
        """
        conditional, series = _prepare(_InputConditionalFilter, problem, points, path, strict)
        example = tree_map(lambda x: x[:1], path)
        if not (conditional.in_kernel and conditional.prepare_paths(example, series)):
            return None
        points, path = points.repeat(copies, 1), repeat_chains(path, copies)
        joint, copied = _prepare(_JointDensityFilter, problem, points, path, strict=False)
        return cls(problem, series, copied, conditional, joint) if joint.in_kernel else None

    def redraw(self, points: Tensor, path: State) -> State:
        parameters, inputs = self.problem.parameters_at(points), inputs_with_path(self.series, path)
        estimate = self.conditional.filter(parameters, self.problem.warned, inputs=inputs)
        return self.conditional.draw_path(estimate)

    def follow(self, points: Tensor, path: State) -> tuple[Tensor, State]:
        inputs = inputs_with_path(self.copied_series, path)
        by_series = self.problem.estimate(self.joint, points, inputs=inputs).log_likelihood
        followed = tree_map(lambda x: x[:, 0], self.joint.particles())
        return _sum_by_chain(self.problem, by_series), followed


def _prepare(
    filter_class: "type[_InputConditionalFilter | _JointDensityFilter]",
    problem: Problem,
    points: Tensor,
    path: State,
    strict: bool,
) -> tuple[PreparedRun, Series]:
    """Prepare a filter that takes a path among its inputs. Also return the data without it."""
    pf = problem.filter_at(points)
    run = Run.of(ConditionalFilter(pf, True, path), problem.rows(len(points)), thorough=False)
    series = copy.copy(run.series)
    series.data = replace(series.data, inputs=inputs_with_path(run.series, path))
    if filter_class is _JointDensityFilter:
        # The kernel adds nothing for an unobserved step, but its transition has a density.
        series.seen = None
        series.missingness = [
            kind if kind is Missingness.BETWEEN else Missingness.NONE for kind in series.missingness
        ]
    config = FilterConfig.of(filter_class(pf))
    prepared = PreparedRun(
        replace(run, config=config, series=series, strict=strict, known=None),
        lambda given: filter_class(problem.build_filter(given)),
        *problem.examples_at(points),
        history=True,
        check=None,
    )
    return prepared, run.series


def repeat_chains(path: State, copies: int) -> State:
    """Repeat a path along its dimension of chains."""
    return tree_map(lambda x: torch.cat([x] * copies, 1), path)


def swap_time_and_chains(path: State) -> State:
    """Convert between a path as the filters take it, and one with a row for each chain."""
    return tree_map(lambda x: x.transpose(0, 1).contiguous(), path)


def inputs_with_path(series: Series, path: State) -> dict[str, State]:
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
        return Recipe(self._follow, handles_gaps=True)

    def _follow(self, stage: Stage) -> tuple[State, Tensor]:
        seen = stage.step.inputs["seen"]
        stage, current, _ = _split_inputs(stage)
        x = tree_map(lambda leaf: leaf.expand(stage.shape[0], *leaf.shape[1:]).clone(), current)
        density = step_density(stage)
        x = density.onto_point_masses(x)
        return x, density.log_joint(x, observation_of(stage)._replace(seen=seen))


def _sum_by_chain(problem: Problem, by_series: Tensor) -> Tensor:
    total = problem.total(by_series)
    return total.where(total.isfinite(), NEG_INF)
