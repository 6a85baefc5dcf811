"""Calls a model's methods on dummy particles, and reports any failure with the method's name."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Size, Tensor
from torch.nn import Module

from ...data.named_observations import split_observation
from ...data.series import Data, Step
from ...data.signature import OBSERVATION_METHODS, PRIOR_OF, ModelSignature, TensorSpec
from ...data.site_spec import ProgramSpec
from ...data.step_index import StepIndex
from ...distributions.families import is_distribution
from ...distributions.recording import Recorder
from ...distributions.reparam import has_batched_bounds
from ...distributions.supports import move_into_support, support_of
from ...distributions.validation import fail_validation_only_on_bounds
from ...errors import ModelError
from ...tensors.arrays import to_dtype_and_device
from ...tensors.context import set_validation
from ...tensors.pytree import State, UserState, leaves, tree_map
from ...tensors.shapes import broadcast_shapes
from ...tensors.torch_compat import collect_distributions, has_values, version_counters
from ..sites.execution import Execution
from ..sites.handler import SampleStatement, SiteHandler, is_pyro_imported
from ..sites.late_sites import draw_late_site
from .passes import captured_tensors, check_common_mistakes, needs_nan_guard
from .pyro_programs import (
    DiscoveredProgram,
    as_plain_output,
    discover_program,
    match_guide_sites,
    record_observation_shapes,
    run_with_dummy_values,
)

FIRST_STEP_METHODS = ("initial", "initial_proposal", "likelihood")
_METHODS_WITHOUT_X = ("initial", "initial_proposal")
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
        self.recorder = Recorder()
        self._given = data.y, data.inputs, particles
        self.x: State | None = None
        self.distributions: dict[str, Any] = {}
        self.runs: dict[str, Execution] = {}
        self.without_particle_dim: set[str] = set()
        self._plain_methods: set[str] = set()
        self._discovered: dict[str, tuple[object, DiscoveredProgram]] = {}

    def captured(self) -> list[Tensor]:
        """Return the model's own tensors, as far as the recorded calls have used them."""
        return captured_tensors(self.recorder.calls, self._given)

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

    def observation(self, row: int, method: str) -> Tensor | dict[str, Tensor] | None:
        """Return a row of y in the form that `method` takes, with no value missing."""
        if (y := self.data.in_site_order(self.signature).y) is None:
            return None
        y = y[row].to(self.signature.device, self.signature.dtype).nan_to_num(1, 1, 1)
        y = y.long() if self.signature.labelled else y
        given = split_observation(y, self.signature) if method in self.signature.takes_names else y
        return _into_support(given, self.distributions.get("likelihood"))

    def call(
        self, method: str, x: State | None, validate: bool = True, steps_later: int = 0
    ) -> Any:
        """Call `method`, and return its result as distributions and tensors.

        The step is `steps_later` after the first at which the method applies. Named observations
        are passed as a dict, or as a tensor if the method fails on a dict.
        """
        signature = self.signature
        if (
            method in _METHODS_WITHOUT_Y
            or signature.observed is None
            or method in self.distributions
        ):
            return self._call(method, x, validate, steps_later)
        signature.takes_names |= {method}
        first = result_or_error(partial(self._call, method, x, validate, steps_later))
        if not isinstance(first, Exception):
            return first
        signature.takes_names -= {method}
        second = result_or_error(partial(self._call, method, x, validate, steps_later))
        if isinstance(second, Exception):
            raise first
        return second

    def _call(self, method: str, x: State | None, validate: bool, steps_later: int) -> object:
        """Call `method` once, record what it does, and turn its errors into a `ModelError`."""
        offset = 0 if method in FIRST_STEP_METHODS or self.data.start else 1
        offset = max(offset, min(offset + steps_later, self.data.length - 1))
        row = min(offset, self.data.length - 1)
        if steps_later and method != "transition" and self._may_lack_inputs(row):
            return self._call(method, x, validate, steps_later - 1)
        inputs = to_dtype_and_device(
            self.data.step(row).inputs, self.signature.dtype, self.signature.device
        )
        t = self.data.start + offset
        step = Step(StepIndex(t) if self.signature.clocked else int(t), inputs)
        arguments: tuple[object, ...] = () if method == "initial" else (step,)
        if method not in _METHODS_WITHOUT_Y:
            arguments = (self.observation(row, method), step)
        check = self.validate and all(map(has_values, [torch.empty(0), *leaves(self.data.y)]))
        # A particle of weight zero need not be valid, nor a proposal from one that y rules out.
        check = check and validate and not self.data.start and method in _METHODS_WITHOUT_Y
        versions = version_counters(x)
        invoke = partial(self._invoke, method, x, arguments, step)
        calls, first = self.recorder.calls, len(self.recorder.calls)
        self.recorder.method = method
        try:
            try:
                returned = _call_with_validation(invoke, check, step)
            finally:
                check_common_mistakes(calls[first:])
        except (ModelError, NotImplementedError):
            raise
        except ValueError as error:
            raise ModelError(
                f"{method} failed at step {step.t}: {_explain_value_error(error)}"
            ) from error
        except (RuntimeError, IndexError, TypeError) as error:
            if not self.signature.clocked and "where" in str(error) and "bool" in str(error):
                self.signature.clocked = True
                return self._call(method, x, validate, steps_later)
            if step.inputs is None and "NoneType" in str(error):
                problem = f"{method} failed at step {step.t}: {error}"
                raise ModelError(
                    f"{problem}. No inputs= were given, so step.inputs is None."
                ) from error
            if not _is_shape_error(error):
                raise
            given = "" if x is None else f" for x of shape {tree_map(lambda v: tuple(v.shape), x)}"
            raise ShapeError(f"{method} failed at step {step.t}{given}: {error}") from error
        finally:
            self.recorder.method = None
        if version_counters(x) != versions:
            self.signature.writers.add(method)
        if needs_nan_guard(calls[first:], has_inputs=step.inputs is not None):
            self.signature.selecting |= {method}
        if isinstance(returned, Execution):
            return self._record_run(returned)
        return self._record_output(method, returned)

    def _may_lack_inputs(self, row: int) -> bool:
        """Return whether y is missing in a row, whose inputs may then be mere placeholders."""
        y = self.data.y
        return y is not None and self.data.inputs is not None and bool(y[row].isnan().any())

    def _invoke(
        self, method: str, x: State | None, arguments: tuple[object, ...], step: Step
    ) -> object:
        """Return the result of a plain method, or the `Execution` of a program.

        The first call finds out which of the two the method is.
        """

        def call(x: State | None, step: Step = step) -> object:
            given = (*arguments[:-1], step) if arguments else ()
            function = getattr(self.model, method)
            return function(*given) if method in _METHODS_WITHOUT_X else function(x, *given)

        if method in self._plain_methods:
            with SiteHandler(
                lambda site: draw_late_site(method, step.t, self._leading_shape(x), site)
            ):
                return call(x)
        if method not in self._discovered:
            had_pyro, first = is_pyro_imported(), len(self.recorder.calls)
            plain = _call_until_first_site(call, x)
            if is_pyro_imported() and not had_pyro:  # The handler missed that call's sites.
                del self.recorder.calls[first:]
                plain = _call_until_first_site(call, x)
            has_names = method in OBSERVATION_METHODS and isinstance(plain, dict)
            if not (isinstance(plain, _SiteFound) or has_names):
                self._plain_methods.add(method)
                return plain
        if method not in self._discovered or self._discovered[method][0] != self.signature.state:
            found = self._discover(method, call, x, step)
            self.signature.scripts[method] = self._match_if_guide(method, found.spec, x, step)
            self._discovered[method] = self.signature.state, found
        leading_shape = (
            self._discovered[method][1].batch if method == "initial" else self._leading_shape(x)
        )
        return run_with_dummy_values(
            self.signature.scripts[method], method, step.t, partial(call, x), leading_shape
        )

    def _discover(
        self, method: str, call: Callable[[State | None, Step], object], x: State | None, step: Step
    ) -> DiscoveredProgram:
        """Find the sites and outputs of a method that is a program."""
        leading_shape = self._leading_shape(x)
        used = [*self.captured(), *leaves(x), *leaves(self.data.y), *leaves(step.inputs)]
        taken = {size for tensor in used for size in tensor.shape}
        named = self.data.naming.sites if self.data.naming else set()
        if method == "predictive":
            named = set(self.signature.observed or ())
        states: Callable[[Size], UserState] = (lambda _: None) if x is None else self.states
        return discover_program(method, step, call, states, leading_shape, taken, named)

    def _match_if_guide(
        self, method: str, spec: ProgramSpec, x: State | None, step: Step
    ) -> ProgramSpec:
        """Return `spec`, matched to its prior's sites if it is a proposal with latent sites."""
        if method not in PRIOR_OF or all(site.is_factor for site in spec.sites.values()):
            return spec
        guided = PRIOR_OF[method]
        function = getattr(self.model, guided)
        self.recorder.method = None
        prior = self._discover(
            guided,
            lambda x, step: function() if guided == "initial" else function(x, step),
            x,
            step,
        )
        self.recorder.method = method
        return match_guide_sites(method, spec, prior.spec)

    def _leading_shape(self, x: State | None) -> Size:
        """Return the shape of the states `x` without their event dimensions."""
        if x is None:
            return Size()
        shapes = tree_map(
            lambda v, part: v.shape[: v.dim() - len(part.shape)], x, self.signature.state
        )
        return broadcast_shapes(*leaves(shapes))

    def _record_run(self, run: Execution) -> object:
        """Check and store the run of a program, and return it as a plain output."""
        is_guide = run.spec.prior is not None
        if not (run.parts or is_guide or run.method in (*OBSERVATION_METHODS, "lookahead")):
            raise ModelError(
                f"{run.method} must return the state: the values of its sites, as a tensor or a "
                "dict of them. It returned None."
            )
        if run.method == "likelihood":
            record_observation_shapes(self.signature, run, self.data)
        self._record_return(run.method, [*run.sites.values(), *run.factors.values(), run.parts])
        self.runs[run.method] = run
        self.distributions[run.method] = as_plain_output(run)
        return self.distributions[run.method]

    def _record_output(self, method: str, returned: object) -> object:
        """Check, store and return the result of a plain method, with numbers made tensors."""
        parts = leaves(returned)
        values = [part for part in parts if not is_distribution(part)]
        is_plain = parts and all(isinstance(value, Tensor | int | float) for value in values)
        if not is_plain or (method in _EXPECTED_RETURN and isinstance(returned, dict)):
            expected = _EXPECTED_RETURN.get(method, "a distribution, a tensor or a dict of them")
            raise ModelError(f"{method} must return {expected}, got {returned!r}")
        if values:
            self.signature.simulators.add(method)
        self._record_return(method, returned)
        returned = tree_map(lambda p: p if is_distribution(p) else torch.as_tensor(p), returned)
        self.distributions[method] = returned
        return returned

    def _record_return(self, method: str, returned: object) -> None:
        """Record a method's result as a use of its tensors, which no call may have touched."""
        self.recorder.method = method
        self.recorder.record("return", [returned])
        self.recorder.method = None


def _into_support(y: Any, likelihood: object) -> Any:
    """Return an observation, moved into the likelihood's support if all particles share that."""
    if isinstance(y, dict) and isinstance(likelihood, dict):
        return {name: _into_support(part, likelihood.get(name)) for name, part in y.items()}
    if isinstance(y, dict) or not is_distribution(likelihood) or has_batched_bounds(likelihood):
        return y
    return move_into_support(support_of(likelihood), y)[0].to(y.dtype)


class _SiteFound(Exception):
    """Raised to stop the first call of a method at its first site."""


def _call_until_first_site(call: Callable[[State | None], object], x: State | None) -> object:
    """Return `call(x)`, or a `_SiteFound` if the call reaches a site."""

    def handle_site(statement: SampleStatement) -> None:
        raise _SiteFound

    try:
        with SiteHandler(handle_site):
            return call(x)
    except _SiteFound as found:
        return found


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


def _explain_value_error(error: ValueError) -> str:
    """Return the error's text. For an invalid covariance, advice replaces the printed matrix."""
    text = str(error)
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
