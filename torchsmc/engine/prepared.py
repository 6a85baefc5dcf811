"""`PreparedRun`: a run that is repeated with other parameters, at the cost of its arithmetic."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import cached_property, partial
from operator import itemgetter
from typing import TYPE_CHECKING, Literal, NamedTuple, get_args

import torch
from torch import Tensor

from ..backends.access import kernel_of, make_cpu_backward_sampler, make_online_fast_path
from ..backends.common.held_programs import HeldPrograms
from ..backends.common.history import history_in_kernel
from ..compiler.errors import Unsupported
from ..compiler.trace.validate import as_leaf
from ..core.backend import Parameters, ParametricFilter
from ..core.by_observation import by_observation
from ..core.config import FilterConfig, FilterLike
from ..core.recipe import Recipe
from ..core.summaries import ess_only, history_only
from ..core.time_loop import run_in_chunks
from ..data.series import Data, Series
from ..errors import CompileWarning, ModelError
from ..model.base import StateSpaceModel
from ..results.state import FilterState
from ..tensors.context import model_context
from ..tensors.pytree import State, tree_map
from ..tensors.rng_streams import Stream, new_stream, resolve_seed
from ..tensors.torch_compat import collect_distributions
from ..tensors.warn import WarningLog
from ..tensors.weights import NEG_INF, draw_indices
from .explanation import Decision, backend_decision, qmc_decision
from .run import Position, Run, analysing_failures, bind_model
from .select import BackendChoice, choose_smoothing_pass, warn_eager_fallback

if TYPE_CHECKING:
    from ..backends.cpu.backward_sampling import CpuBackwardSampler
    from ..backends.cpu.filter import CpuBackend
    from ..backends.cpu.online_fast_path import OnlineFastPath
    from ..backends.cpu.particle_buffers import ParticleBuffer

Check = Literal["doubling", "always"]
"""At which calls a prepared filter traces its model again: at 2, 4, 8, ..., or at all."""

CHECKS = get_args(Check)


class Estimate(NamedTuple):
    """The result of one filtering pass: its last step, log-likelihood and last increment."""

    t: int
    log_likelihood: Tensor
    last_increment: Tensor


class PreparedRun:
    """A run whose parameters can be replaced, with no new analysis and no new trace.

    Args:
        run: The run of the filter `build(parameters)`.
        build: Takes parameters, and returns a filter. None means that there are no parameters.
        parameters: Example values. Later ones must have their shapes, and require a gradient only
            where they do.
        other_parameters: A second example, to validate the trace. By default, one close by.
        qmc: As for `FilterConfig`.
        history: Whether `filter` keeps every generation in the kernel.
        check: At which calls to check that the programs are up to date. None means at none.
        may_change: As for `HeldPrograms`.

    Attributes:
        run: The run, which holds the programs.
        programs: Its compiled programs.
    """

    def __init__(
        self,
        run: Run,
        build: Callable[[Parameters], FilterLike] | None,
        parameters: Parameters,
        other_parameters: Parameters | None = None,
        *,
        qmc: bool = False,
        history: bool = False,
        check: Check | None = "doubling",
        may_change: Callable[[Tensor], bool] | None = None,
    ) -> None:
        self._build = build
        self._traced_build = traced = _TracedBuild(build, run) if build else None
        examples = tree_map(as_leaf, parameters)
        others = tree_map(as_leaf, other_parameters or tree_map(_nearby, examples))
        parametric = ParametricFilter(traced, examples, others) if traced else None
        self.programs = HeldPrograms(parametric, may_change)
        config = replace(run.config, qmc=qmc)
        known = None if build else run.known  # Cached traces have the parameters as constants.
        self.run = replace(
            run, config=config, known=known, store=self.programs, parameters=examples
        )
        summary = ess_only if run.is_online else None
        self._task = self.run.task(history_in_kernel if history else summary)
        self._check = check
        self._calls = 0
        self._state: FilterState | None = None
        self._parameters = examples
        self._backward_sampler: CpuBackwardSampler | None = None

    @property
    def in_kernel(self) -> bool:
        """Whether whole steps run in a kernel, with the parameters as inputs."""
        return self._kernel is not None

    @property
    def fallback_reason(self) -> Unsupported | None:
        """Why a filter that is to be compiled runs eagerly, or is traced at each call."""
        return self._choice.fallback_reason or self.programs.refusal

    @property
    def builds_distributions(self) -> bool:
        """Whether `filter` skips a `build` that constructs distributions.

        The programs do not validate those, so the caller must call `build` to find invalid values.
        """
        return bool(self.in_kernel and self._traced_build and self._traced_build.has_built)

    @property
    def uses_qmc(self) -> bool:
        """Whether the draws are quasi-random, in a run that needs no gradient."""
        kernel = kernel_of(self._choice.backend)
        return kernel is not None and kernel.kernel_config.rqmc

    def decisions(self) -> list[Decision]:
        """Return the back end of a run that needs no gradient, and whether it is quasi-random."""
        backend = backend_decision(self.run, self._choice, self.programs.refusal)
        return [backend, qmc_decision(self.run, self._choice, self.uses_qmc)]

    def at(
        self, parameters: Parameters, data: Data | None = None, state: FilterState | None = None
    ) -> Run:
        """Return the run of `build(parameters)`, which reuses the signature and the programs.

        Any other `data` must have the shapes of the run's own, apart from their length.
        """
        run = self.run
        config = FilterConfig.of(self._build(dict(parameters))) if self._build else run.config
        config = replace(config, memory=run.config.memory, warned=run.config.warned)
        signature = run.signature.copy()
        series = (
            run.series
            if data is None
            else Series(data.after(state.previous_y if state else None), signature)
        )
        return replace(
            run,
            config=replace(config, qmc=run.config.qmc),
            model=bind_model(config.model, signature, series.data.columns, run.strict),
            series=series,
            state=state,
            parameters=parameters,
        )

    def filter(
        self,
        parameters: Parameters,
        warned: WarningLog,
        *,
        stop: int | None = None,
        state: FilterState | None = None,
        inputs: State | None = None,
        stream: Stream | None = None,
    ) -> Estimate:
        """Filter the run's rows, with no gradient. One thread at a time may call this.

        Args:
            parameters: The values of the parameters.
            warned: The kinds of warning that have been given.
            stop: The observation before which to stop.
            state: The state to go on from, at the row that follows it.
            inputs: Other values for the inputs. They stay for later calls.
            stream: For the kernel, the random numbers. By default, the current stream is advanced.
        """
        self._count_call()
        run, kernel = self.run, self._kernel
        first = 0 if state is None else state.t + 1 - run.series.data.start
        self._parameters = parameters
        if kernel is None:
            return self._filter_as_built(warned, first, stop, state, inputs)
        if stream is None:
            torch.rand((), device="cpu")
        kernel.set_parameters(parameters)
        if inputs is not None:
            kernel.set_inputs(inputs)
        if state is None:
            kernel.load(None, None, stream)
            before = torch.zeros(
                run.signature.batch, dtype=torch.float64, device=run.signature.device
            )
        else:
            kernel.load(state.particles, state.log_weights, stream)
            before = state.log_likelihood
        accumulator = run.accumulator(before)
        with analysing_failures(accumulator, lambda: self.at(parameters, state=state)):
            data = run.series.data
            first = data.rows_of(first).start
            stop = stop and data.rows_of(min(stop, run.series.given.length) - 1).stop
            chunks = run_in_chunks(kernel, self._task, run.series, accumulator, stop, first)
            *_, (rows, reports) = by_observation(chunks, run.series)
        accumulator.close(warned)
        last = run.series.data.start + rows[-1]
        return Estimate(last, accumulator.total, reports["increment"][-1])

    @torch.no_grad()
    def filter_states(
        self, parameters: Parameters, warned: WarningLog, state: FilterState, stop: int
    ) -> list[FilterState]:
        """Go on from `state` as `filter` does, and return the state after each observation.

        It is one pass, which reads an accelerator no more often than one observation would.
        """
        first = state.t + 1 - self.run.series.data.start
        run = self.at(parameters, self.run.series.given.rows(first, stop), state)
        seed, compile = resolve_seed(None), run.config.compile
        last, record = run.finish(seed, history_only, compile=compile, warned=warned)
        totals = state.log_likelihood + record["increment"].to(state.log_likelihood).cumsum(0)
        return [
            replace(
                last,
                particles=tree_map(itemgetter(row), record["particles"]),
                log_weights=record["log_weights"][row],
                t=state.t + 1 + row,
                log_likelihood=total,
                previous_y=None,
            )
            for row, total in enumerate(totals)
        ]

    def advance(
        self, series: Series, state: FilterState | None, seed: int | None, warned: WarningLog
    ) -> FilterState:
        """Filter more rows of an online run, on the one back end that serves them all.

        Raises:
            Unsupported: If that back end has no program for these rows.
        """
        backend, fallback_reason = self._choice
        start = self.run.position(state, seed)
        state, _ = self.run.advance(self._task, backend, series, start, warned)
        warn_eager_fallback(warned, fallback_reason)
        return state

    @cached_property
    def fast_path(self) -> "OnlineFastPath | None":
        """The kernel's shortcut for the rows of an online run, if it has one."""
        return make_online_fast_path(self._task, self._choice.backend)

    def state(self, last: Estimate) -> FilterState:
        """Return the filter's state at the end of the latest pass, whose result was `last`."""
        if self._kernel is None:
            assert self._state is not None
            return self._state
        position = Position(*self._kernel.latest(), last.log_likelihood, new_stream(None, "filter"))
        return self.run.state_at(last.t, position, self.run.series.data.columns)

    def particles(self) -> State:
        """Return a copy of the latest pass's particles, `(T, N, *batch, *event)`."""
        generations = self._generations()
        return generations.read_slots(range(1, generations.depth))[0]

    def prepare_paths(self, example: State, series: Series | None = None) -> bool:
        """Trace the backward sampler of `draw_path`, and return whether that was possible.

        Args:
            example: The particles of any step.
            series: The data that the model sees, if the run's own inputs hold more.
        """
        task = self._task._replace(series=series or self.run.series, particles=example)
        with model_context(self.run.signature.dtype, self.run.signature.device):
            make_sampler = partial(make_cpu_backward_sampler, "backward")
            self._backward_sampler, _ = choose_smoothing_pass(task, make_sampler)
        return self._backward_sampler is not None and self.programs.refusal is None

    def draw_path(self, last: Estimate) -> State:
        """Draw a path, `(T, *batch, *event)`, by backward simulation through the latest pass."""
        assert self._kernel is not None
        assert self._backward_sampler is not None
        has_weight = last.log_likelihood > NEG_INF
        ends = draw_indices(torch.where(has_weight, self._kernel.latest()[1], 0.0), 1)
        self._backward_sampler.set_parameters(self._parameters)
        paths, _ = self._backward_sampler.paths(self._generations(), ends, 0, has_weight)
        return tree_map(lambda x: x[:, 0], paths)

    def require_current(self, retrace: bool) -> None:
        """Raise a `ModelError` if the programs are out of date. Only `retrace` finds any cause."""
        if self.programs.has_changed_tensor():
            raise stale_error("a tensor that the model reads")
        if retrace and not self.programs.is_current():
            raise stale_error("something that the model reads, such as a global variable,")

    def warn_if_traced_again(self, warned: WarningLog) -> None:
        """Warn, once, if the programs could not be held."""
        if self.programs.refusal is not None and CompileWarning not in warned:
            message = f"a prepared filter is being traced at each call: {self.programs.refusal}"
            warned.warn_once(HeldPrograms, message, CompileWarning)

    @cached_property
    def _choice(self) -> BackendChoice:
        with torch.no_grad():
            silent = WarningLog({CompileWarning})
            return self.run.choose_backend(self._task, self.run.config.compile, silent)

    @cached_property
    def _kernel(self) -> "CpuBackend | None":
        """The back end of `filter`, if it needs no call of the model."""
        kernel = kernel_of(self._choice.backend)
        if kernel is None or self.programs.refusal is not None:
            return None
        return kernel if None in kernel.programs or self.run.state is not None else None

    def _generations(self) -> "ParticleBuffer":
        assert self._kernel is not None
        return self._kernel.kernel_history().generations

    def _count_call(self) -> None:
        if self._check is not None:
            self.require_current(is_check_due(self._check, self._calls + 1))
            self._calls += 1

    @torch.no_grad()
    def _filter_as_built(
        self,
        warned: WarningLog,
        first: int,
        stop: int | None,
        state: FilterState | None,
        inputs: State | None,
    ) -> Estimate:
        if inputs is not None:
            data = replace(self.run.series.data, inputs=inputs)
            self.run = replace(self.run, series=Series(data, self.run.signature))
        rows = self.run.series.given.rows(first, stop) if first or stop is not None else None
        run = self.at(self._parameters, rows, state)
        self._state, reports = run.finish(
            resolve_seed(None), compile=run.config.compile, warned=warned
        )
        self.warn_if_traced_again(warned)
        return Estimate(self._state.t, self._state.log_likelihood, reports["increment"][-1])


class _TracedBuild:
    """Calls `build` within a trace, in the caller's default dtype.

    Attributes:
        has_built: Whether `build` was seen to construct a distribution.
    """

    def __init__(self, build: Callable[[Parameters], FilterLike], run: Run) -> None:
        self.has_built = False
        self._build = build
        self._placement = torch.get_default_dtype(), run.signature.device
        self._settings: set[Hashable] = set()

    def __call__(self, parameters: Parameters) -> tuple[Recipe, StateSpaceModel]:
        with model_context(*self._placement), collect_distributions() as built:
            config = FilterConfig.of(self._build(dict(parameters)))
        self.has_built = bool(built)
        resampler = repr(config.selector.resampler).partition(" object at ")[0]  # Not its address.
        self._settings.add((config.name, config.size, config.policy, resampler))
        if len(self._settings) > 1:
            raise Unsupported("build gives filters with different settings")
        return config.recipe, config.model


def is_check_due(check: Check, call: int) -> bool:
    """Return whether the call with this number, counted from 1, traces the model again."""
    return check == "always" or (call > 1 and call.bit_count() == 1)


def stale_error(what: str) -> ModelError:
    """Return the error for a change that a prepared filter cannot follow."""
    return ModelError(
        f"{what} has changed since this filter was prepared. Only parameters and buffers, or the "
        "params of build, are read at each call. Make it one of those, or prepare again."
    )


def _nearby(x: Tensor) -> Tensor:
    """Return other values, which are likely to be as valid as those of `x`."""
    if x.dtype is torch.bool:
        return ~x
    if not x.is_floating_point():
        return (x - 1).abs()
    return (x.detach() * (1 - 1e-3) + 1e-6).requires_grad_(x.requires_grad)
