"""`PreparedRuns`: gives each call of a prepared filter a run that is analysed and compiled."""

import threading
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from ..core.backend import Parameters
from ..core.config import FilterLike
from ..data.columns import ColumnLabels
from ..data.series import Data
from ..data.signature import ModelSignature
from ..results.state import FilterState, check_state, next_step
from ..tensors.arrays import Inputs, Observations
from ..tensors.func_transforms import is_transformed
from ..tensors.pytree import flatten_with_paths, leaves, requires_grad, tree_map
from ..tensors.rng_streams import new_stream
from ..tensors.torch_compat import has_values
from ..tensors.warn import WarningLog, warn
from .parameter_batches import Batching, find_batching
from .parameter_sources import Given, ParameterSource
from .prepared import Check, PreparedRun, is_check_due
from .run import Run

T = TypeVar("T")

_MAX_VARIANTS = 32


class AsGiven(dict[str, Tensor]):
    """Parameters that go to `build` in the shapes that they have, as those of a Pyro program do."""


class PreparedCall(NamedTuple):
    """The arguments of one call. With `as_given`, the parameters go to `build` in their shapes."""

    parameters: Parameters
    data: Data
    state: FilterState | None = None
    as_given: bool = False


@dataclass
class _Variant:
    """What serves the calls that one analysis covers.

    Attributes:
        prepared: The analysed run, with its programs.
        data: The data of that run, as they were read.
        batching: Gives the filter and the data of a call.
        checked_at: The number of the last call at which the model was analysed, if that was due.
        lock: Held while the kernel's buffers are in use.
    """

    prepared: PreparedRun
    data: Data
    batching: Batching
    checked_at: int
    lock: threading.Lock = field(default_factory=threading.Lock)

    @property
    def has_gradient(self) -> bool:
        """Whether a call needs a gradient."""
        return torch.is_grad_enabled() and self.prepared.run.signature.differentiable


class PreparedRuns:
    """Checks the arguments of each call, and that nothing else has changed, and gives it a run.

    Calls share a `PreparedRun` unless they differ in something that the analysis depends on: the
    batch shape, what needs a gradient, or which parameters have zeros.

    Args:
        source: The source of the parameters.
        data: The data of a call that brings none.
        qmc: As for `FilterConfig`.
        check: At which calls to trace the model again.

    Attributes:
        data: The data of a call that brings none.
        warned: The warnings that are given once.
        description: The filter's class and the length of the data.
    """

    def __init__(self, source: ParameterSource, data: Data, qmc: bool, check: Check) -> None:
        self._has_live_data = requires_grad((data.y, data.inputs))
        if not self._has_live_data:
            y, inputs = (tree_map(Tensor.clone, x) for x in (data.y, data.inputs))
            data = replace(data, y=y, inputs=inputs)
        self.data = data
        self.warned = WarningLog()
        self._source = source
        self._qmc = qmc
        self._check = check
        self._data_key = _describe(data)
        self._variants: dict[Hashable, _Variant] = {}
        self._names: tuple[str, ...] = ()
        self._calls = 0
        self._due_at = 0
        first = self._variant(self.read())[0].prepared
        self._signature = first.run.signature
        self.description = f"{first.run.config.name}, {data.length} steps"
        if not first.uses_qmc and qmc:  # This traces the steps, and so fixes what they read.
            warn(f"qmc=True has no effect: {first.decisions()[-1].reason}")
        first.warn_if_traced_again(self.warned)
        source.accept_changes()

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (self._source, self.data, self._qmc, self._check)

    @property
    def inputs(self) -> Inputs:
        """The inputs of a call that brings no data."""
        return self.data.inputs

    def read(
        self,
        params: Given = None,
        y: Observations | None = None,
        inputs: Inputs = None,
        state: FilterState | None = None,
    ) -> PreparedCall:
        """Return the arguments of a call, or raise an error that names what does not fit."""
        parameters = self._source.read(params)
        if (names := tuple(parameters)) != self._names:  # A constant has become a parameter.
            self._variants = {}
            self._names = names
        as_given = isinstance(params, AsGiven)
        if y is None and inputs is None and state is None:
            data = replace(self.data) if self._has_live_data else self.data
            return PreparedCall(parameters, data, None, as_given)
        start = 0 if state is None else next_step(state)
        if isinstance(self.data.inputs, dict):
            inputs = _columns_by_name(inputs, self.data.inputs)
        columns = self.data.columns and ColumnLabels(self.data.columns.axes)
        columns = state.columns if state is not None and state.columns else columns
        if y is None:
            if state is not None and self.data.spacing is not None:
                raise ValueError("the prepared data have times, so give the y that follows a state")
            data = replace(self.data, start=start)
            if inputs is not None:
                given = Data.unobserved(data.length, inputs, columns=columns)
                data = replace(data, inputs=given.inputs, lossy_in_float32=given.lossy_in_float32)
        else:
            data = Data.read(y, inputs, start, columns=columns)
        return PreparedCall(parameters, self._fitted(data), state, as_given)

    def filter_at(self, params: Given = None) -> FilterLike:
        """Return the filter with these parameters."""
        return self._source.build(self._source.read(params))

    def prepared_for(self, call: PreparedCall) -> PreparedRun:
        """Return the prepared run that would serve a call, which is not counted."""
        prepared = self._variant(call)[0].prepared
        self._source.accept_changes()
        return prepared

    def apply(
        self,
        call: PreparedCall,
        function: Callable[[Run], T],
        in_kernel: Callable[[PreparedRun], T] | None = None,
    ) -> T:
        """Count a call, and return `function` of its run.

        `in_kernel` replaces `function` where `PreparedRun.filter` needs no call of the model.
        """
        if is_transformed() or torch.jit.is_tracing():
            return function(self._analyse(call)[1])
        is_lean = False
        try:
            variant, is_analysed = self._checked_variant(call)
            prepared = variant.prepared
            if prepared.programs.refusal is not None and not is_analysed:
                # An ordinary run is the faster, since it can use the signature cache.
                return function(self._ordinary_run(call, variant.batching))
            if not is_analysed:
                prepared.run.signature.issue_warnings()
            fits_kernel = not is_analysed and call.data is variant.data and not variant.has_gradient
            if in_kernel and fits_kernel and prepared.in_kernel and variant.lock.acquire(False):
                is_lean = True
                try:
                    if prepared.builds_distributions:
                        variant.batching.filter(call.parameters)
                    return in_kernel(prepared)
                finally:
                    variant.lock.release()
            data = None if call.data is variant.data else variant.batching.data(call.data)
            run = prepared.at(call.parameters, data, call.state)
            if call.state is not None:
                check_state(call.state, run.config.model, run.config.size)
            result = function(run)
            prepared.warn_if_traced_again(self.warned)
            return result
        finally:
            if not is_lean:
                self._source.accept_changes()

    def log_likelihood(
        self, call: PreparedCall, seed: int | None, general: Callable[[Run], Tensor]
    ) -> Tensor:
        """Return `apply(call, general)`, by the shortest way if no gradient is needed."""

        def in_kernel(prepared: PreparedRun) -> Tensor:
            stream = new_stream(seed, "filter")
            return prepared.filter(call.parameters, WarningLog(), stream=stream).log_likelihood

        return self.apply(call, general, in_kernel)

    def _checked_variant(self, call: PreparedCall) -> tuple[_Variant, bool]:
        """Count a call. Return what `_variant` does, or raise if it is out of date.

        A due call traces the programs of every variant, and each is analysed when it is next used.
        """
        number = self._calls + 1
        if is_check_due(self._check, number):
            self._due_at = number
            for other in [*self._variants.values()] if self._check != "always" else ():
                other.prepared.require_current(retrace=True)
        variant, is_analysed = self._variant(call)
        variant.prepared.require_current(retrace=self._check == "always" and not is_analysed)
        if variant.checked_at < self._due_at and not is_analysed:
            fresh = self._ordinary_run(call, variant.batching)
            if _facts(fresh.signature) != _facts(variant.prepared.run.signature):
                variant.prepared = self._prepare(fresh, variant.batching, call.parameters)
                variant.data = call.data
            is_analysed = True
        variant.checked_at = self._calls = number
        return variant, is_analysed

    def _variant(self, call: PreparedCall) -> tuple[_Variant, bool]:
        """Return the variant for a call, and whether the model had to be analysed for it."""
        parameters, data, state, as_given = call
        has_grad = torch.is_grad_enabled()
        data_key = self._data_key if data is self.data else _describe(data)
        key = (
            *[(x.shape, has_grad and x.requires_grad, _has_zero(x)) for x in parameters.values()],
            data_key,
            state and (state.log_weights.shape, requires_grad(state.particles)),
            has_grad,
            as_given,
        )
        if (variant := self._variants.get(key)) is not None:
            return variant, False
        if state is None and not self._has_live_data and data_key == self._data_key:
            data = self.data  # Only the data that a run was prepared with take the shortest way.
        batching, run = self._analyse(call._replace(data=data))
        variant = _Variant(self._prepare(run, batching, parameters), data, batching, self._calls)
        recent = [*self._variants.items()][1 - _MAX_VARIANTS :]
        self._variants = dict([*recent, (key, variant)])
        return variant, True

    def _prepare(self, run: Run, batching: Batching, parameters: Parameters) -> PreparedRun:
        if not torch.is_grad_enabled():
            parameters = tree_map(Tensor.detach, parameters)
        build, may_change = batching.filter, self._source.may_change
        return PreparedRun(run, build, parameters, qmc=self._qmc, check=None, may_change=may_change)

    def _ordinary_run(self, call: PreparedCall, batching: Batching) -> Run:
        """Return the run that a call would have if the filter were not prepared."""
        run = Run.of(batching.filter(call.parameters), batching.data(call.data), call.state)
        return replace(run, config=replace(run.config, warned=self.warned, qmc=self._qmc))

    def _analyse(self, call: PreparedCall) -> tuple[Batching, Run]:
        run_of = partial(self._ordinary_run, call)
        if call.as_given:
            return Batching(self._source.build), run_of(Batching(self._source.build))
        return find_batching(self._source, call.parameters, call.data, run_of)

    def _fitted(self, data: Data) -> Data:
        """Return new data with their inputs in the prepared order, or raise if they do not fit."""
        assert data.y is not None
        event = self._signature.observation_shape
        rows = data.y.shape[1:]
        if data.naming is None and rows[max(0, len(rows) - len(event)) :] != event:
            raise ValueError(
                f"y has rows of the shape {tuple(rows)}, but this filter was prepared "
                f"for observations of the shape {tuple(event)}"
            )
        found, wanted = (flatten_with_paths(x.inputs) for x in (data, self.data))
        if found.keys() != wanted.keys():
            raise ValueError(
                f"this call has {_names_of(found)}, but this filter was prepared with "
                f"{_names_of(wanted)}"
            )
        assert self.data.y is not None
        is_same_batch = rows == self.data.y.shape[1:]
        for path, x in found.items():
            if is_same_batch and x.shape[1:] != wanted[path].shape[1:]:
                raise ValueError(
                    f"{_names_of([path])} has rows of the shape {tuple(x.shape[1:])}, but this "
                    f"filter was prepared with {tuple(wanted[path].shape[1:])}"
                )
        return replace(data, inputs=tree_map(lambda _, x: x, self.data.inputs, data.inputs))


def _columns_by_name(inputs: Any, names: Iterable[str]) -> Inputs:
    """Return those of the named columns that a data frame has. Other inputs are left as given."""
    if not hasattr(inputs, "columns"):
        return inputs  # type: ignore[no-any-return]
    return {name: inputs[name] for name in names if name in inputs.columns} or inputs


def _describe(data: Data) -> Hashable:
    """Return a key that is equal for two series if one analysis serves both."""
    tensors = leaves(data.y) + leaves(data.inputs)
    rows = [(x.shape[1:], x.dtype, x.device, x.requires_grad) for x in tensors]
    has_gaps = has_values(tensors[0]) and bool(tensors[0].isnan().any())
    return (*rows, data.dtype, data.length == 1, has_gaps, data.kind_of_times, data.has_substeps)


def _has_zero(x: Tensor) -> bool:
    """Return whether a tensor on the CPU has a zero, which may make a distribution degenerate."""
    if not (x.is_cpu and has_values(x)):
        return False
    return x.item() == 0 if x.numel() == 1 else not x.all()


def _facts(signature: ModelSignature) -> tuple[object, ...]:
    """Return the part of a signature that may depend on the values of the parameters."""
    return (
        (signature.dtype, signature.batch, signature.state, signature.still is None),
        (signature.findings, signature.remarks, signature.simulators, signature.random),
        (signature.differentiable, signature.pathwise, signature.gradient_lost),
        (signature.selecting, signature.unrepeatable),
    )


def _names_of(paths: Iterable[tuple[str, ...]]) -> str:
    names = ["inputs" + "".join(f"[{key!r}]" for key in path) for path in paths]
    return ", ".join(names) or "no inputs"
