"""Calls a model's methods on dummy particles, and reports any failure with the method's name."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Size, Tensor
from torch.nn import Module

from ...data.named_observations import split_observation
from ...data.previous_y import as_previous_y, guess_previous_y
from ...data.series import Data, Step
from ...data.signature import OBSERVATION_METHODS, PRIOR_OF, ModelSignature, TensorSpec
from ...data.site_spec import ProgramSpec
from ...data.step import as_moving, with_lazy_previous_y, without_idle
from ...data.step_index import StepIndex
from ...distributions.families import is_distribution
from ...distributions.recording import CallRecorder
from ...distributions.reparam import has_batched_bounds
from ...distributions.supports import move_into_support, support_of
from ...distributions.validation import fail_validation_only_on_bounds
from ...errors import ModelError
from ...tensors.context import set_validation
from ...tensors.pyro_compat import is_pyro_imported
from ...tensors.pytree import State, UserState, leaves, tree_map
from ...tensors.torch_compat import collect_distributions, has_values
from ..initial_call import call_initial
from ..sites.execution import Execution
from ..sites.handler import SampleStatement, SiteHandler
from ..sites.late_sites import draw_late_site
from .passes import captured_tensors, check_common_mistakes, needs_nan_guard
from .pyro_programs import (
    as_plain_output,
    discover_program,
    match_guide_sites,
    record_observation_shapes,
    run_with_dummy_values,
)
from .site_discovery import SiteDiscovery

FIRST_STEP_METHODS = ("initial", "initial_proposal", "likelihood")
_METHODS_WITHOUT_Y = ("initial", "transition", "likelihood", "predictive")
_ONE_DISTRIBUTION = "one distribution, or a dict of them whose keys name the parts of y"
_EXPECTED_RETURN = {
    "likelihood": _ONE_DISTRIBUTION,
    "predictive": _ONE_DISTRIBUTION,
    "lookahead": "a tensor of log weights",
}

T = TypeVar("T")


def result_or_error(work: Callable[[], T]) -> T | Exception:
    """Return `work()`, or the exception that it raises.

    A model is the user's code, and may raise anything at a dummy state, shape or step. That need
    not be a fault in the model. A real fault occurs again at a real state, and is reported there.
    """
    try:
        return work()
    except Exception as error:
        return error


class ShapeError(ModelError):
    """A method failed in a way that another batch shape might avoid."""

    def __init__(self, problem: str) -> None:
        super().__init__(
            f"{problem}. A model sees x with shape (*anything, *batch, *event): index it as "
            "x[..., i], and declare a vector as one event, with Independent(Normal(...), 1) or "
            "a multivariate distribution."
        )


class DryRun:
    """One attempt to run a model in the dtype and on the device of `signature`, which it fills in.

    Attributes:
        x: A draw from `initial`, or a given particle. The dummy particles are copies of it.
        recorder: Holds the calls that were made while it was entered.
        distributions: What each method last returned. For a program, `as_plain_output` of its run.
        runs: The last run of each method that is a program.
        without_particle_dim: The methods that returned something with no particle dimension.
        retimed: A mask of the units whose times are to be changed in each step, for an experiment.
    """

    def __init__(
        self,
        model: Module,
        data: Data,
        methods: Sequence[str],
        signature: ModelSignature,
        validate: bool,
        particles: State | None,
    ) -> None:
        self.model, self.data, self.signature, self.validate = model, data, signature, validate
        self.methods = ["likelihood", "transition", *methods]
        if data.start:
            self.methods = [method for method in self.methods if method != "initial_proposal"]
        self.recorder = CallRecorder()
        self._cast = data.to(signature.dtype, signature.device)
        cast_data = self._cast.inputs, self._cast.grid and self._cast.grid.extras
        rows = data.grid and (data.grid.t, data.grid.remaining, data.grid.observed)
        self._given = data.y, data.previous_y, data.earlier_y, cast_data, rows, particles
        self._guess: UserState = None  # For `previous_y`, until `likelihood` shows its form.
        self.x: State | None = None
        self.distributions: dict[str, Any] = {}
        self.runs: dict[str, Execution] = {}
        self.without_particle_dim: set[str] = set()
        self.retimed: Tensor | None = None
        self._initial_batch = Size()

    def captured(self) -> list[Tensor]:
        """Return the model's own tensors, as far as the recorded calls have used them."""
        return captured_tensors(self.recorder.calls, self._given)

    @contextmanager
    def running(self, method: str | None) -> Iterator[None]:
        """Attribute the calls that are recorded in a `with` block to `method`."""
        outer, self.recorder.method = self.recorder.method, method
        try:
            yield
        finally:
            self.recorder.method = outer

    def change_state(self, state: TensorSpec | dict[str, TensorSpec]) -> None:
        """Give the state another specification, and forget what `transition` did with the last."""
        if state != self.signature.state:
            self.signature.state = state
            for found in (self.signature.scripts, self.distributions, self.runs):
                found.pop("transition", None)

    def states(self, shape: Size) -> State:
        """Return new dummy particles of shape `(*shape, *event)`."""

        def expand(part: TensorSpec, x: Tensor) -> Tensor:
            expanded = x.to(self.signature.device, part.dtype).expand(shape + part.shape)
            return expanded.clone(memory_format=torch.contiguous_format)

        return tree_map(expand, self.signature.state, self.x)

    def describe(self, shape: Size) -> str:
        """Describe the particles of `states(shape)`, for an error message."""
        shapes = tree_map(lambda part: tuple(shape + part.shape), self.signature.state)
        return f"x of shape {shapes}"

    def step(self, offset: int) -> Step:
        """Return the step `offset` rows after the first, with every unit moving.

        Past the data their last row is held, with a `dt` that is not 0.
        """
        row = min(offset, self.data.length - 1)
        step = as_moving(without_idle(self._cast.step(row)))
        if row < offset and self.data.grid is not None:
            step = step._replace(dt=step.dt + (step.dt == 0))
        if self.retimed is not None:
            dt = step.dt.where(~self.retimed, step.dt / 2)
            step = step._replace(dt=dt, time=step.time - (step.dt - dt))
            step = step._replace(substep=step.substep.where(~self.retimed, step.substep == 0))
        t = step.t + offset - row
        step = step._replace(t=StepIndex(t) if self.signature.clocked else int(t))
        return with_lazy_previous_y(step, partial(self._previous_y, offset))

    def _previous_y(self, offset: int) -> UserState:
        signature = self.signature
        signature.reads_previous_y = True
        with self.running(None):
            if "likelihood" not in self.distributions:
                return next(self._guesses()) if self._guess is None else self._guess
            rows = self.data.previous_rows(signature)
            return as_previous_y(rows[min(offset, self.data.length)], signature)

    def _guesses(self) -> Iterator[UserState]:
        return guess_previous_y(self.data.y, self.data.naming)

    def _call_with_each_guess(self, call: Callable[[], T]) -> T:
        """Call `likelihood` for the first time. It may read the `previous_y` that it describes."""
        try:
            return call()
        except Exception:
            for guess in self._guesses() if self.signature.reads_previous_y else ():
                self._guess = guess
                with suppress(Exception):
                    return call()
            self._guess = None
            raise

    def call(
        self, method: str, x: State | None, validate: bool = True, steps_later: int = 0
    ) -> Any:
        """Call `method`, and return its result as distributions and tensors.

        The step is `steps_later` after the first at which the method applies. Named observations
        are passed as a dict, or as a tensor if the method fails on a dict.
        """
        signature = self.signature
        call = partial(self._call, method, x, validate, self._offset(method, steps_later))
        if method == "likelihood" and method not in self.distributions:
            return self._call_with_each_guess(call)
        if method in (*_METHODS_WITHOUT_Y, *self.distributions) or signature.observed is None:
            return call()
        signature.takes_names |= {method}
        try:
            return call()
        except Exception:
            signature.takes_names -= {method}
            with suppress(Exception):
                return call()
            raise

    def _offset(self, method: str, steps_later: int) -> int:
        """Return the offset of the step that is `steps_later`, or of the nearest usable before it.

        Where y is missing, the inputs may be mere placeholders, which only `transition` gets.
        """
        y = self.data.y
        first = 0 if method in FIRST_STEP_METHODS or self.data.start else 1
        if method == "likelihood":
            first = self.data.rows_of(0)[-1]
        offset = max(first, min(first + steps_later, self.data.length - 1))
        if method != "transition" and y is not None and self.data.inputs is not None:
            while offset > first and y[offset].isnan().any():
                offset -= 1
        return offset

    def _observation(self, method: str, offset: int) -> UserState:
        """Return a row of y in the form that `method` takes, if any, with no value missing."""
        if method in _METHODS_WITHOUT_Y or (y := self.data.in_site_order(self.signature).y) is None:
            return None
        y = y[min(offset, self.data.length - 1)]
        y = y.to(self.signature.device, self.signature.dtype).nan_to_num(1, 1, 1)
        y = y.long() if self.signature.labelled else y
        given = split_observation(y, self.signature) if method in self.signature.takes_names else y
        return _into_support(given, self.distributions.get("likelihood"))

    def _call(self, method: str, x: State | None, validate: bool, offset: int) -> object:
        """Call `method` once, record what it does, and turn its errors into a `ModelError`."""
        step = self.step(offset)
        invoke = partial(self._invoke, method, x, self._observation(method, offset), step)
        check = self.validate and all(map(has_values, [torch.empty(0), *leaves(self.data.y)]))
        # A particle of weight zero need not be valid, nor a proposal from one that y rules out.
        check = check and validate and not self.data.start and method in _METHODS_WITHOUT_Y
        # Nor need an initial state that is earlier than the first observation suit `likelihood`.
        check = check and not (method == "likelihood" and self.data.rows_of(0)[-1])
        calls, first = self.recorder.calls, len(self.recorder.calls)
        try:
            try:
                with self.running(method):
                    returned = _call_with_validation(invoke, check, step)
                    is_run = isinstance(returned, Execution)
                    result = [returned.terms, returned.parts] if is_run else [returned]
                    self.recorder.record("return", result)  # No call may have touched its tensors.
            finally:
                check_common_mistakes(calls[first:])
        except (ModelError, NotImplementedError):
            raise
        except (ValueError, RuntimeError, IndexError, TypeError) as error:
            problem, text = f"{method} failed at step {step.t}", str(error)
            if isinstance(error, ValueError):
                raise ModelError(f"{problem}: {_explain_value_error(text)}") from error
            if not self.signature.clocked and "where" in text and "bool" in text:
                self.signature.clocked = True
                return self._call(method, x, validate, offset)
            if step.inputs is None and "NoneType" in text:
                advice = "No inputs= were given, so step.inputs is None."
                raise ModelError(f"{problem}: {text}. {advice}") from error
            if not _is_shape_error(error):
                raise
            given = "" if x is None else f" for x of shape {tree_map(lambda v: tuple(v.shape), x)}"
            raise ShapeError(f"{problem}{given}: {text}") from error
        if needs_nan_guard(calls[first:], has_inputs=step.inputs is not None):
            self.signature.selecting |= {method}
        accept = self._accept_run if is_run else self._accept_output
        self.distributions[method] = accept(method, returned)
        return self.distributions[method]

    def _apply(self, method: str, y: UserState, x: State | None, step: Step) -> object:
        """Return the result of the model's method, given those arguments that it takes."""
        function = getattr(self.model, method)
        if method == "initial":
            return call_initial(self.model, step)
        if method == "initial_proposal":
            return function(y, step)
        return function(x, step) if method in _METHODS_WITHOUT_Y else function(x, y, step)

    def _invoke(self, method: str, x: State | None, y: UserState, step: Step) -> Any:
        """Return the result of a plain method, or the `Execution` of a program.

        The first call finds out which of the two the method is.
        """
        scripts = self.signature.scripts
        if method not in scripts:
            with suppress(_IsProgram):
                return self._invoke_plain(method, x, y, step)
            scripts[method] = self._find_spec(method, x, y, step)
        shape = self._initial_batch if method == "initial" else self.signature.leading_shape(x)
        call = partial(self._apply, method, y, x, step)
        return run_with_dummy_values(scripts[method], method, step.t, call, shape)

    def _invoke_plain(self, method: str, x: State | None, y: UserState, step: Step) -> object:
        """Return a method's result. Raise `_IsProgram` if its first call has sites or names."""
        is_first = method not in self.distributions

        def handle_site(site: SampleStatement) -> Tensor | None:
            if is_first:
                raise _IsProgram
            return draw_late_site(method, step.t, self.signature.leading_shape(x), site)

        had_pyro, start = is_pyro_imported(), len(self.recorder.calls)
        with SiteHandler(handle_site):
            returned = self._apply(method, y, x, step)
        if is_pyro_imported() and not had_pyro:  # The handler missed that call's sites.
            del self.recorder.calls[start:]
            return self._invoke_plain(method, x, y, step)
        if is_first and method in OBSERVATION_METHODS and isinstance(returned, dict):
            raise _IsProgram
        return returned

    def _find_spec(self, method: str, x: State | None, y: UserState, step: Step) -> ProgramSpec:
        """Return a program's specification. A proposal's latent sites are matched to its prior."""
        found = self._discover(method, x, y, step)
        if method == "initial":
            self._initial_batch = found.batch
        if method not in PRIOR_OF or all(site.is_factor for site in found.spec.sites.values()):
            return found.spec
        with self.running(None):
            prior = self._discover(PRIOR_OF[method], x, None, step)
        return match_guide_sites(method, found.spec, prior.spec)

    def _discover(self, method: str, x: State | None, y: UserState, step: Step) -> SiteDiscovery:
        """Find the sites and outputs of a method that is a program."""
        used = [*self.captured(), *leaves(x), *leaves(self.data.y), *leaves(step.inputs)]
        taken = {size for tensor in used for size in tensor.shape}
        named = self.data.naming.sites if self.data.naming else set()
        if method == "predictive":
            named = set(self.signature.observed or ())
        states: Callable[[Size], UserState] = (lambda _: None) if x is None else self.states
        call = partial(self._apply, method, y)
        shape = self.signature.leading_shape(x)
        return discover_program(method, step, call, states, shape, taken, named)

    def _accept_run(self, method: str, run: Execution) -> object:
        """Check and store the run of a program, and return it as a plain output."""
        is_guide = run.spec.prior is not None
        if not (run.parts or is_guide or method in (*OBSERVATION_METHODS, "lookahead")):
            raise ModelError(
                f"{method} must return the state: the values of its sites, as a tensor or a "
                "dict of them. It returned None."
            )
        if method == "likelihood":
            record_observation_shapes(self.signature, run.spec, self.data)
        self.runs[method] = run
        return as_plain_output(run)

    def _accept_output(self, method: str, returned: object) -> object:
        """Check and return the result of a plain method, with numbers made tensors."""
        parts = leaves(returned)
        values = [part for part in parts if not is_distribution(part)]
        is_plain = parts and all(isinstance(value, Tensor | int | float) for value in values)
        if not is_plain or (method in _EXPECTED_RETURN and isinstance(returned, dict)):
            expected = _EXPECTED_RETURN.get(method, "a distribution, a tensor or a dict of them")
            raise ModelError(f"{method} must return {expected}, got {returned!r}")
        if values:
            self.signature.simulators.add(method)
        return tree_map(lambda p: p if is_distribution(p) else torch.as_tensor(p), returned)


class _IsProgram(Exception):
    """Raised to stop the first call of a method, once it shows itself to be a program."""


def _into_support(y: Any, likelihood: object) -> Any:
    """Return an observation, moved into the likelihood's support if all particles share that."""
    if isinstance(y, dict) and isinstance(likelihood, dict):
        return {name: _into_support(part, likelihood.get(name)) for name, part in y.items()}
    if isinstance(y, dict) or not is_distribution(likelihood) or has_batched_bounds(likelihood):
        return y
    return move_into_support(support_of(likelihood), y)[0].to(y.dtype)


def _call_with_validation(call: Callable[[], T], check: bool, step: Step) -> T:
    """Return `call()`, with the distributions validating their parameters if `check`.

    Two kinds of invalid parameter pass, because later steps accept them: a scale of zero, and a NaN
    that comes from an input. If such a NaN is used, the run reports it.
    """
    try:
        with set_validation(check):
            return call()
    except ValueError:
        if not check:
            raise
        has_nan = any(x.isnan().any() for x in leaves(step.inputs))
        # The first try stops at the invalid distribution, before anything can be drawn from it.
        for validates in (True, False):
            with set_validation(validates), collect_distributions() as built:
                returned = result_or_error(call)
            if not fail_validation_only_on_bounds(built, allow_nan=has_nan):
                raise
        if isinstance(returned, Exception):
            raise
        return returned


def _explain_value_error(text: str) -> str:
    """Return an error's text. For an invalid covariance, advice replaces the printed matrix."""
    if "LowerCholesky()" not in text and "PositiveDefinite()" not in text:
        return text
    return (
        f"{text.partition(', but found')[0]}. A covariance must be finite and positive definite, "
        "and a scale_tril its lower factor. For a state with fewer shocks than coordinates, add a "
        "little to the diagonal, or have transition return the next state itself."
    )


def _is_shape_error(error: Exception) -> bool:
    """Return whether the error's text is about the shapes, indices or dtypes of tensors."""
    words = ("shape", "size", "dim", "index", "indices", "broadcast", "scalar", "dtype", "tensor")
    return isinstance(error, IndexError) or any(word in str(error).lower() for word in words)
