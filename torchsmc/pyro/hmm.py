"""A state-space model as a Pyro distribution."""

import copy
import weakref
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from contextvars import ContextVar
from dataclasses import replace
from types import EllipsisType
from typing import Any, ClassVar, cast

import pyro
import torch
from pyro import poutine
from pyro.contrib.forecast.util import reshape_batch
from pyro.distributions import TorchDistribution, constraints
from torch import Size, Tensor

from ..compiler.errors import Unsupported
from ..core.config import FilterConfig, copy_with
from ..data.named_observations import concat_observation
from ..data.series import Data
from ..data.time_series import TimeSeries
from ..distributions.masked_draws import MaskedDraws
from ..engine.prepared_runs import AsGiven
from ..engine.run import Run
from ..errors import DegeneracyWarning
from ..filters.base import ParticleFilter
from ..filters.prepared import PreparedFilter, runs_of
from ..gradients.estimators import Gradient, check_gradient
from ..model.adapter import BoundModel
from ..model.analysis import analyse_model
from ..model.properties import Needs, declare
from ..model.simulation import simulate_forward
from ..results.forecast import Forecast
from ..results.sample import sample_by_step
from ..tensors.arrays import Inputs, Observations
from ..tensors.checks import check_count
from ..tensors.context import model_context, set_variable
from ..tensors.particles import nan_where_weights_vanish
from ..tensors.pytree import State, UserState, describe_tree, tree_map
from ..tensors.rng_streams import resolve_seed
from ..tensors.shapes import broadcast_shapes
from ..tensors.warn import capture_warnings, warn
from .detached_params import (
    StatementRecorder,
    calling_modules,
    may_be_in_a_program,
    svi_saw_no_parameter,
    warn_of_fixed_draws,
    warn_of_stale_tensors,
    warn_of_unseen_parameters,
)
from .freeze_module import freeze_module
from .repeated_warnings import once_each
from .shapes import is_being_traced, shapes_of
from .sites import TraceSite, masked_as_nan
from .values import RealOrMissing, as_value, is_at_times_of, with_readings

declare(Needs("pyro.ParticleHMM"))  # It needs only what its filter and gradient do.

_GIVE_SERIES = "Give the TimeSeries in place of the duration: ParticleHMM(pf, data)."

_MASKS_INVALID: ContextVar[bool] = ContextVar("masks_invalid", default=False)


class ParticleHMM(TorchDistribution):
    """The distribution of a model's observations, with the states integrated out by a filter.

    The event shape is `(duration, *obs_event)`, and the batch shape is the model's. NaN in a value
    means missing. `log_prob` is a random estimate, with the gradient of `pf.log_likelihood`: it
    suits SVI and `PMMH`. HMC and NUTS need a deterministic density, and are wrong with it.
    Inference visits poor parameters on purpose, so weight collapse gives no warning during it.

    If the model names its observations, a value may be a frame, or a dict whose entries are
    `(*batch, duration, *event)`. A tensor, such as `sample` returns, holds them concatenated.

    Args:
        pf: The filter, built anew in each call of a Pyro program. Or a `PreparedFilter`, made once
            outside the program, whose calls cost less.
        duration: The number of steps, or a `TimeSeries`, which gives the times, inputs and units.
            It may be the value too: `pyro.sample("y", ParticleHMM(pf, data), obs=data)`.
        params: The parameters of a filter from `torchsmc.prepare`.
        inputs: As for `pf.run`, with time first. A prepared filter's own are the default.
        gradient: As for `pf.log_likelihood`.
    """

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {}  # type: ignore[misc]
    has_rsample = False
    gradient: Gradient = "auto"
    _source: ParticleFilter | None = None  # The filter as given, if its parameters are read anew.
    _prepared: PreparedFilter | None = None
    _given: Mapping[str, Tensor] | None = None  # The parameters of that filter.
    _series: TimeSeries | None = None  # Gives the times of a value, if it has any.
    _params: tuple[str, ...] = ()
    _lost_draws: tuple[str, ...] = ()

    def __init__(
        self,
        pf: ParticleFilter | PreparedFilter,
        duration: int | TimeSeries,
        *,
        params: Mapping[str, Tensor] | None = None,
        inputs: Inputs = None,
        gradient: Gradient = "auto",
    ) -> None:
        if not isinstance(pf, ParticleFilter | PreparedFilter):
            raise TypeError(
                f"ParticleHMM takes a filter, as in BootstrapFilter(model, 1000): {pf!r}"
            )
        if params is not None and not isinstance(pf, PreparedFilter):
            raise TypeError("params are for a filter from torchsmc.prepare(build, params, y)")
        if isinstance(duration, TimeSeries):
            self._series = duration
        else:
            duration = check_count("duration", duration)
            if isinstance(pf, PreparedFilter):
                if runs_of(pf).data.spacing is not None:
                    raise ValueError(
                        f"this filter was prepared with times or units. {_GIVE_SERIES}"
                    )
                inputs = runs_of(pf).inputs if inputs is None else inputs
        check_gradient(gradient)
        self.gradient = gradient
        self._data = Data.unobserved(duration, inputs)
        with StatementRecorder() as statements:
            if isinstance(pf, PreparedFilter):
                built = cast(ParticleFilter, runs_of(pf).filter_at(params))
            else:
                built = pf
            self.pf, key = _with_frozen_model(built), None
            # A prepared filter would not repeat Pyro statements, so a model with any runs afresh.
            has_statements = statements.params or statements.samples or self.pf is not built
            if isinstance(pf, PreparedFilter) and not has_statements:
                self._prepared, self._given = pf, params and AsGiven(params)
                given = describe_tree((self._given, self._data.inputs))
                key = weakref.ref(pf), given, self._data.units, self._data.kind_of_times
            # The trace must see any `pyro.param`. Invalid parameters have shapes too.
            with poutine.block(hide_types=["sample"]), MaskedDraws():
                self._layout = shapes_of(self.pf.model, self._data, key)
        if not poutine.runtime.am_i_wrapped():
            self._params, self._lost_draws = tuple(statements.params), tuple(statements.samples)
            self._source = built if statements.params and not statements.samples else None
            if statements.samples and not may_be_in_a_program():
                warn_of_fixed_draws(self._lost_draws)
        self._prefix: Tensor | None = None
        self._trailing = 0  # Batch dimensions that Pyro has added to the right of the model's.
        event = Size([self._data.length, *self._layout.observation_shape])
        super().__init__(self._layout.batch, event, validate_args=False)

    def __repr__(self) -> str:
        return f"ParticleHMM({self.pf!r}, duration={self.duration})"

    @property
    def duration(self) -> int:
        """The number of steps."""
        return self.event_shape[0]

    @property
    def support(self) -> constraints.Constraint:
        """Any finite numbers, or NaN."""
        return constraints.independent(RealOrMissing(), self.event_dim)

    def expand(self, batch_shape: Sequence[int], _instance: object = None) -> "ParticleHMM":
        """Return the same distribution with its batch shape broadcast with `batch_shape`."""
        return self._reshaped(broadcast_shapes(self.batch_shape, batch_shape), self.duration)

    @once_each
    def log_prob(self, value: Observations) -> Tensor:
        """Return the filter's log-likelihood estimate, independently for each batch element."""
        if is_being_traced():
            raise Unsupported("the program calls the log_prob of a ParticleHMM itself")
        callers = calling_modules()
        under_pyro = any(name.startswith(("pyro.infer.", "pyro.poutine.")) for name in callers)
        if "pyro.infer.mcmc.hmc" in callers:
            warn(
                "HMC and NUTS need a smooth, deterministic density, and a particle filter's is "
                "neither: the samples will be wrong. Use torchsmc.pyro.PMMH, or SVI."
            )
        under_svi = "pyro.infer.svi" in callers
        unseen = under_svi and svi_saw_no_parameter()
        self._replay_statements(under_pyro)
        if under_svi:
            warn_of_stale_tensors(self.pf.model)
        value = self._check_value(value, self.duration)
        with capture_warnings(DegeneracyWarning) as warnings:
            total = self._estimate_given_prefix(value)
        if unseen and total.requires_grad:
            warn_of_unseen_parameters()
        # An infinite loss has no gradient, so that collapse is reported even during inference.
        if warnings and (not under_pyro or total.isinf().any()):
            warn(warnings[0], DegeneracyWarning)
        return total.to(torch.promote_types(value.dtype, self._layout.dtype))

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Simulate series of shape `(*sample_shape, *batch, duration, *obs_event)`."""
        shape, size = Size(sample_shape) + self.batch_shape, Size(sample_shape).numel()
        self._replay_statements(poutine.runtime.am_i_wrapped())
        with poutine.block(), capture_warnings(DegeneracyWarning) as warnings:
            if self._prefix is None:
                signature = analyse_model(self.pf.model, self._data, validate=False)
                signature = replace(signature, batch=self._to_filter_order(self.batch_shape))
                with model_context(signature.dtype, signature.device):
                    model = BoundModel(self.pf.model, signature)
                    y = simulate_forward(model, None, self._data, (size, *signature.batch))[1]
            else:
                past = self._time_first(self._prefix)
                given, inputs = with_times(self, past)
                state = self.pf.run(given, inputs=inputs, progress=False).state
                if self._series is None:
                    inputs = self._inputs(len(past), None)
                    ahead = self.pf.forecast(state, self.duration, num_samples=size, inputs=inputs)
                else:
                    ahead = self.pf.forecast(
                        state, times=self._series[len(past) :], num_samples=size
                    )
                y = concat_observation(ahead.observations, self._layout)
        if warnings and (not poutine.runtime.am_i_wrapped() or y.isnan().any()):
            warn(warnings[0], DegeneracyWarning)
        y = self._to_pyro_order(y, 2, len(self.batch_shape)).movedim(0, 1 + len(self.batch_shape))
        return y.reshape(shape + self.event_shape)

    def sample_states(self, value: Observations) -> UserState:
        """Draw a path of the hidden state given `value`, of shape `(*batch, duration, *event)`."""
        self._replay_statements(False)
        y = filter_arguments(self, value)[0]
        with poutine.block():
            # For one path, every method gives the same distribution. This one needs no density.
            smoothed = self._call("smooth", y, num_paths=1, method="genealogy")
        return self._time_last(tree_map(lambda x: x[:, 0], smoothed.paths), y)

    def filter_states(self, value: Observations) -> UserState:
        """Draw the state of each step given `value` up to that step, in the shape of a path."""
        self._replay_statements(False)
        y = filter_arguments(self, value)[0]
        with poutine.block():
            run = self._call("run", y, history=True, progress=False)
        assert run.log_weights is not None
        drawn = sample_by_step(
            FilterConfig.of(self.pf).model_state(run.particles), run.log_weights
        ).sample(1)
        drawn = tree_map(lambda x: x[0], drawn)
        return self._time_last(nan_where_weights_vanish(drawn, run.ess > 0), y)

    def forecast(
        self,
        value: Observations,
        num_steps: int | None = None,
        *,
        times: Any = None,
        num_samples: int = 1000,
        inputs: Inputs = None,
    ) -> Forecast:
        """Forecast after `value`, as `pf.forecast` does. `inputs` are those of the future steps."""
        self._replay_statements(False)
        y, past_inputs = filter_arguments(self, value)
        if past_inputs is not None and inputs is None and not isinstance(times, TimeSeries):
            raise ValueError("this ParticleHMM has inputs, so a forecast needs future inputs too")
        with poutine.block():
            state = self._call("run", y, progress=False).state
            state = replace(state, columns=self._data.columns)
            future = self.pf.forecast(
                state, num_steps, times=times, num_samples=num_samples, inputs=inputs
            )
        dims = y.dim() - self.event_dim
        result = Forecast(
            *(tree_map(lambda x: self._to_pyro_order(x, 2, dims), part) for part in future)
        )
        result.periods = future.periods
        return result

    def prefix_condition(self, data: Observations) -> "ParticleHMM":
        """Return the distribution of the remaining steps, given the first t steps.

        `data` holds those steps, in the shape `(*batch, t, *obs_event)`.
        """
        data = as_value(data, self._layout)
        steps = data.shape[-self.event_dim]
        if not 0 < steps < self.duration:
            raise ValueError(f"a prefix must have from 1 to {self.duration - 1} steps, got {steps}")
        data = self._check_value(data, steps)
        new = self._reshaped(self._batch_with(data), self.duration - steps)
        new._prefix = data if self._prefix is None else self._concat_steps(self._prefix, data)
        return new

    def _call(self, name: str, y: Tensor, /, **options: object) -> Any:
        """Call a method of the prepared filter if there is one, or else of the ordinary one."""
        given, inputs = with_times(self, y)
        if self._prepared is None:
            return getattr(self.pf, name)(given, inputs=inputs, **options)
        return getattr(self._prepared, name)(self._given, y=given, inputs=inputs, **options)

    def _replay_statements(self, under_pyro: bool) -> None:
        """Repeat the parameter statements made outside any program, and warn of fixed draws."""
        if self._lost_draws and under_pyro:
            warn_of_fixed_draws(self._lost_draws)
        if self._source is not None:
            self.pf = _with_frozen_model(self._source)
            for name in filter(pyro.get_param_store().__contains__, self._params):
                pyro.param(name)

    def _estimate_given_prefix(self, value: Tensor) -> Tensor:
        """Estimate the log density of `value` given the prefix, if there is one."""
        if (past := self._prefix) is None:
            return self._estimate(value, None)  # Unseeded, it may reuse its gradient's weights.
        # With one seed, the two runs have the same particles during the prefix.
        whole, seed = self._concat_steps(past, value), resolve_seed(None)
        return self._estimate(whole, seed) - self._estimate(whole[self._prefix_index(past)], seed)

    def _estimate(self, value: Tensor, seed: int | None) -> Tensor:
        y = self._time_first(value)
        with poutine.block():
            if _MASKS_INVALID.get():
                data = Data.read(*with_times(self, y))
                total = _masked_log_likelihood(self.pf, data, resolve_seed(seed))
            else:
                total = self._call("log_likelihood", y, seed=seed, gradient=self.gradient)
        return self._to_pyro_order(total, 0, total.dim())

    def _as_value(self, value: Observations) -> Tensor:
        if isinstance(value, TimeSeries) and not is_at_times_of(value, self._series):
            raise ValueError(f"the value has other times than this ParticleHMM. {_GIVE_SERIES}")
        return as_value(value, self._layout)

    def _check_value(self, value: Observations, steps: int) -> Tensor:
        value = self._as_value(value)
        event = (steps, *self.event_shape[1:])
        if value.shape[-self.event_dim :] != event:
            raise ValueError(
                f"expected a value of shape (*batch, duration, *obs_event) ending in {event}, "
                f"got {tuple(value.shape)}"
            )
        return value

    def _batch_with(self, *values: Tensor) -> Size:
        """Return the batch shape broadcast with the batch shapes of `values`."""
        shapes = (value.shape[: -self.event_dim] for value in values)
        return broadcast_shapes(self.batch_shape, *shapes)

    def _concat_steps(self, *parts: Tensor) -> Tensor:
        """Broadcast `parts` to the full batch shape, and concatenate them in time."""
        batch = self._batch_with(*parts)
        expanded = [part.expand(batch + part.shape[-self.event_dim :]) for part in parts]
        return torch.cat(expanded, -self.event_dim)

    def _prefix_index(self, part: Tensor) -> tuple[EllipsisType | slice, ...]:
        """Return the index that selects the first steps of a value, as many as `part` has."""
        return (..., slice(part.shape[-self.event_dim]), *[slice(None)] * (self.event_dim - 1))

    def _time_first(self, value: Tensor) -> Tensor:
        """Permute a value for the filter: time first, then the batch in `_to_filter_order`."""
        dims = len(self._batch_with(value))
        order = [dims, *self._to_filter_order(range(dims)), *range(dims + 1, dims + self.event_dim)]
        return self._concat_steps(value).permute(order)

    def _time_last(self, states: State, y: Tensor) -> State:
        """Return the states of a run on `y` with the batch first, and without any prefix."""
        dims = y.dim() - self.event_dim
        own = tree_map(lambda x: self._to_pyro_order(x[-self.duration :], 1, dims), states)
        return tree_map(lambda x: x.movedim(0, dims), own)

    def _to_filter_order(self, batch: Sequence[int]) -> Size:
        """Move the batch dimensions that Pyro added on the right to the front."""
        split = len(batch) - self._trailing
        return Size([*batch[split:], *batch[:split]])

    def _to_pyro_order(self, tensor: Tensor, start: int, dims: int) -> Tensor:
        """Undo `_to_filter_order` on the `dims` batch dimensions that begin at `start`."""
        for _ in range(self._trailing):
            tensor = tensor.movedim(start, start + dims - 1)
        return tensor

    def _inputs(self, start: int, stop: int | None) -> State | None:
        return tree_map(lambda rows: rows[start:stop], self._data.inputs)

    def _reshaped(self, batch_shape: Sequence[int], duration: int) -> "ParticleHMM":
        new, event = copy.copy(self), Size([duration, *self.event_shape[1:]])
        TorchDistribution.__init__(new, Size(batch_shape), event, validate_args=False)
        return new


@reshape_batch.register(ParticleHMM)
def _add_time_dimension(hmm: ParticleHMM, batch_shape: Sequence[int]) -> ParticleHMM:
    """Add trailing batch dimensions of size 1: `contrib.forecast` keeps the last one for time."""
    added, batch = len(batch_shape) - len(hmm.batch_shape), hmm.batch_shape
    if tuple(batch_shape) != (*batch, *[1] * added):
        raise NotImplementedError("a ParticleHMM can only gain batch dimensions of size 1")
    depth = max((-plate.dim for plate in poutine.runtime.get_plates() if plate.dim), default=0)
    if added == 1 and batch[-1:] == (1,) and len(batch) >= depth:
        return hmm  # Its parameters were drawn in the program, and have that dimension already.
    new = hmm._reshaped(batch_shape, hmm.duration)
    new._trailing += added
    if hmm._prefix is not None:
        new._prefix = hmm._prefix[(..., *[None] * added, *[slice(None)] * hmm.event_dim)]
    return new


def masking_invalid_parameters() -> AbstractContextManager[None]:
    """Enter a block in which `log_prob` is -inf for invalid parameters, instead of raising."""
    return set_variable(_MASKS_INVALID, True)


def _masked_log_likelihood(pf: ParticleFilter, data: Data, seed: int) -> Tensor:
    with MaskedDraws():  # The analysis of the model draws too.
        run = Run.of(pf, data, strict=False)
    return run.finish(seed, compile=pf.compile)[0].log_likelihood


def has_prefix(hmm: ParticleHMM) -> bool:
    """Return whether `hmm` is conditioned on a prefix, which makes its estimate a ratio of two."""
    return hmm._prefix is not None


def observed_value(hmm: ParticleHMM, site: TraceSite) -> Tensor:
    """Return the value of a site of `hmm`, with NaN wherever a mask leaves it out."""
    return masked_as_nan(site, hmm._as_value(site["value"]))


def filter_arguments(hmm: ParticleHMM, value: Observations) -> tuple[Tensor, State | None]:
    """Return the `y` and the inputs that the filter takes for `value`, with any prefix in front."""
    value = hmm._check_value(value, hmm.duration)
    whole = value if hmm._prefix is None else hmm._concat_steps(hmm._prefix, value)
    return hmm._time_first(whole), hmm._data.inputs


def with_times(hmm: ParticleHMM, y: Tensor) -> tuple[Any, Inputs]:
    """Return a filter's `y` and `inputs` arguments for the first rows `y` of a series."""
    if hmm._series is None:
        return y, hmm._inputs(0, len(y))
    return with_readings(hmm._series, y), None


def _with_frozen_model(pf: ParticleFilter) -> ParticleFilter:
    model = freeze_module(pf.model)
    return pf if model is pf.model else copy_with(pf, model=model)
