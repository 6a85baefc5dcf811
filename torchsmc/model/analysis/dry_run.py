"""Calls a model's methods on made-up particles, and names the method in whatever goes wrong."""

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
from ...data.step_index import Whole
from ...distributions.families import is_distribution
from ...distributions.validation import fail_validation_only_on_bounds
from ...errors import ModelError
from ...tensors.arrays import to_dtype_and_device
from ...tensors.context import set_validation
from ...tensors.pytree import State, leaves, tree_map
from ...tensors.shapes import broadcast_shapes
from ...tensors.torch_compat import collect_distributions, has_values, version_counters
from ..sites.execution import Execution, check_late_site
from ..sites.handler import Boundary, Statement, is_pyro_imported
from .captured_tensors import Watcher
from .pyro_programs import Surveyed, as_guide, note_observed, rehearse, survey, unrolled

FIRST_STEP = ("initial", "initial_proposal", "likelihood")
_STARTS = ("initial", "initial_proposal")
_BLIND = ("initial", "transition", "likelihood", "predictive")
_ONE_LAW = "one distribution, or a dict of them whose keys name the parts of y"
_RETURNS = {"likelihood": _ONE_LAW, "predictive": _ONE_LAW, "lookahead": "a tensor of log weights"}

T = TypeVar("T")


def attempt(work: Callable[[], T]) -> T | Exception:
    """What `work()` returns, or else what it raises.

    A model is the user's code, and may raise anything at a state, shape or step that we made up.
    That is no fault of its own. A true fault comes again at a real state, and is reported there.
    """
    try:
        return work()
    except Exception as error:
        return error


class ShapeError(ModelError):
    """A method failed in a way that another batch shape might cure."""

    def __init__(self, problem: str) -> None:
        super().__init__(
            f"{problem}. A model sees x with shape (*anything, *batch, *event): index it as "
            "x[..., i], and declare a vector as one event, with Independent(Normal(...), 1) or "
            "a multivariate distribution."
        )


class Trial:
    """One attempt to run a model in the dtype and on the device of `signature`, which it fills in.

    Attributes:
        x: One state in each batch member, from which the particles are made up.
        laws: What each method last returned.
        runs: The last run of each method that is a program. In `distributions` it is `unrolled`.
        shapeless: The methods that returned something with no particle dimension.
    """

    def __init__(
        self,
        model: Module,
        data: Data,
        methods: Sequence[str],
        signature: ModelSignature,
        validate: bool,
    ) -> None:
        self.model, self.data, self.signature, self.validate = model, data, signature, validate
        self.methods = ["likelihood", "transition", *methods]
        if data.start:
            self.methods = [method for method in self.methods if method != "initial_proposal"]
        self.watcher = Watcher()
        self.watcher.ignore((data.y, data.inputs))
        self.x: State = None
        self.distributions: dict[str, Any] = {}
        self.runs: dict[str, Execution] = {}
        self.shapeless: set[str] = set()
        self._plain: set[str] = set()
        self._surveys: dict[str, tuple[object, Surveyed]] = {}

    def states(self, shape: Size) -> State:
        """Fresh particles of shape `(*shape, *event)`."""

        def spread(part: TensorSpec, x: Tensor) -> Tensor:
            wide = x.to(self.signature.device, part.dtype).expand(shape + part.shape)
            return wide.clone(memory_format=torch.contiguous_format)

        return tree_map(spread, self.signature.state, self.x)

    def describe(self, shape: Size) -> str:
        """Words for the particles that `states` makes."""
        return (
            f"x of shape {tree_map(lambda part: tuple(shape + part.shape), self.signature.state)}"
        )

    def observation(self, row: int, method: str) -> Tensor | dict[str, Tensor] | None:
        """A row of y, with its gaps filled, as `method` takes it."""
        if (y := self.data.in_site_order(self.signature).y) is None:
            return None
        y = y[row].to(self.signature.device, self.signature.dtype).nan_to_num(1, 1, 1)
        y = y.long() if self.signature.labelled else y
        return split_observation(y, self.signature) if method in self.signature.takes_names else y

    def call(self, method: str, x: State, validate: bool = True, later: int = 0) -> Any:
        """What `method` returns, as distributions and tensors, `later` steps after its first.

        Named observations are offered as a dict, and to a method that cannot take one, as a tensor.
        """
        signature = self.signature
        if method in _BLIND or signature.observed is None or method in self.distributions:
            return self._call(method, x, validate, later)
        signature.takes_names |= {method}
        first = attempt(partial(self._call, method, x, validate, later))
        if not isinstance(first, Exception):
            return first
        signature.takes_names -= {method}
        second = attempt(partial(self._call, method, x, validate, later))
        if isinstance(second, Exception):
            raise first
        return second

    def _call(self, method: str, x: State, validate: bool, later: int) -> object:
        offset = 0 if method in FIRST_STEP or self.data.start else 1
        offset = max(offset, min(offset + later, self.data.length - 1))
        row = min(offset, self.data.length - 1)
        inputs = to_dtype_and_device(
            self.data.step(row).inputs, self.signature.dtype, self.signature.device
        )
        step = Step((Whole if self.signature.clocked else int)(self.data.start + offset), inputs)
        arguments: tuple[object, ...] = () if method == "initial" else (step,)
        if method not in _BLIND:
            arguments = (self.observation(row, method), step)
        check = self.validate and all(map(has_values, [torch.empty(0), *leaves(self.data.y)]))
        # A particle of weight zero need not be valid, nor a proposal from one that y rules out.
        check = check and validate and not self.data.start and method in _BLIND
        versions, self.watcher.method = version_counters(x), method
        try:
            returned = _validated(partial(self._invoke, method, x, arguments, step), check, step)
        except (ModelError, NotImplementedError):
            raise
        except ValueError as error:
            raise ModelError(f"{method} failed at step {step.t}: {_explained(error)}") from error
        except (RuntimeError, IndexError, TypeError) as error:
            if not self.signature.clocked and "where" in str(error) and "bool" in str(error):
                self.signature.clocked = True
                return self._call(method, x, validate, later)
            if step.inputs is None and "NoneType" in str(error):
                problem = f"{method} failed at step {step.t}: {error}"
                raise ModelError(
                    f"{problem}. No inputs= were given, so step.inputs is None."
                ) from error
            if not _about_shapes(error):
                raise
            given = "" if x is None else f" for x of shape {tree_map(lambda v: tuple(v.shape), x)}"
            raise ShapeError(f"{method} failed at step {step.t}{given}: {error}") from error
        finally:
            self.watcher.method = None
        if version_counters(x) != versions:
            self.signature.writers.add(method)
        root_of_gap = method in self.watcher.rooting and step.inputs is not None
        if method in self.watcher.selecting or root_of_gap:
            self.signature.selecting |= {method}
        if isinstance(returned, Execution):
            return self._accepted_run(returned)
        return self._accepted(method, returned)

    def _invoke(self, method: str, x: State, arguments: tuple[object, ...], step: Step) -> object:
        """What a plain method returns, or the `Execution` of a program."""

        def call(x: State) -> object:
            return getattr(self.model, method)(*arguments if method in _STARTS else (x, *arguments))

        if method in self._plain:
            lead = self._lead(x) if method in self.signature.simulators else None
            with Boundary(lambda site: check_late_site(site, method, step.t, lead)):
                return call(x)
        if method not in self._surveys:
            had_pyro = is_pyro_imported()
            plain = _plainly(call, x)
            if is_pyro_imported() and not had_pyro:  # Its sites went unseen.
                self.watcher.random.discard(method)
                plain = _plainly(call, x)
            has_names = method in OBSERVATION_METHODS and isinstance(plain, dict)
            if not (isinstance(plain, _Program) or has_names):
                self._plain.add(method)
                return plain
        if method not in self._surveys or self._surveys[method][0] != self.signature.state:
            found = self._survey(method, call, x, step)
            self.signature.scripts[method] = self._in_its_place(method, found.spec, x, step)
            self._surveys[method] = self.signature.state, found
        lead = self._surveys[method][1].batch if method == "initial" else self._lead(x)
        return rehearse(self.signature.scripts[method], method, step.t, partial(call, x), lead)

    def _survey(
        self, method: str, call: Callable[[State], object], x: State, step: Step
    ) -> Surveyed:
        lead = self._lead(x)
        used = [*self.watcher.held, *leaves(x), *leaves(self.data.y), *leaves(step.inputs)]
        taken = {size for tensor in used for size in tensor.shape}
        named = self.data.naming.sites if self.data.naming else set()
        if method == "predictive":
            named = set(self.signature.observed or ())
        states = (lambda _: None) if x is None else self.states
        return survey(method, step.t, call, states, lead, taken, named)

    def _in_its_place(self, method: str, script: ProgramSpec, x: State, step: Step) -> ProgramSpec:
        """A proposal with latent sites is a guide, and needs the script of what it guides."""
        if method not in PRIOR_OF or all(site.is_factor for site in script.sites.values()):
            return script
        guided = PRIOR_OF[method]
        function = getattr(self.model, guided)
        self.watcher.method = None
        prior = self._survey(
            guided, lambda x: function() if guided == "initial" else function(x, step), x, step
        )
        self.watcher.method = method
        return as_guide(method, script, prior.spec)

    def _lead(self, x: State) -> Size:
        """The shape of states before their event."""
        if x is None:
            return Size()
        shapes = tree_map(
            lambda v, part: v.shape[: v.dim() - len(part.shape)], x, self.signature.state
        )
        return broadcast_shapes(*leaves(shapes))

    def _accepted_run(self, run: Execution) -> object:
        is_guide = run.spec.prior is not None
        if not (run.parts or is_guide or run.method in (*OBSERVATION_METHODS, "lookahead")):
            raise ModelError(
                f"{run.method} must return the state: the values of its sites, as a tensor or a "
                "dict of them. It returned None."
            )
        if run.method == "likelihood":
            note_observed(self.signature, run)
        self.watcher.notice([*run.sites.values(), *run.factors.values(), run.parts])
        self.runs[run.method] = run
        self.distributions[run.method] = unrolled(run)
        return self.distributions[run.method]

    def _accepted(self, method: str, returned: object) -> object:
        parts = leaves(returned)
        values = [part for part in parts if not is_distribution(part)]
        is_plain = parts and all(isinstance(value, Tensor | int | float) for value in values)
        if not is_plain or (method in _RETURNS and isinstance(returned, dict)):
            expected = _RETURNS.get(method, "a distribution, a tensor or a dict of them")
            raise ModelError(f"{method} must return {expected}, got {returned!r}")
        if values:
            self.signature.simulators.add(method)
        self.watcher.notice(returned)
        returned = tree_map(lambda p: p if is_distribution(p) else torch.as_tensor(p), returned)
        self.distributions[method] = returned
        return returned


class _Program(Exception):
    """Ends the first call of a method at its first site."""


def _plainly(call: Callable[[State], object], x: State) -> object:
    """What `call(x)` returns, or a `_Program` if it has a site."""

    def meet(statement: Statement) -> None:
        raise _Program

    try:
        with Boundary(meet):
            return call(x)
    except _Program as program:
        return program


def _validated(call: Callable[[], T], check: bool, step: Step) -> T:
    """`call()`, with validation if `check`. What a later step would take passes here too.

    That is a scale of zero, or the NaN of an input. If such a NaN is used, the run reports it.
    """
    try:
        with set_validation(check):
            return call()
    except ValueError:
        if not check:
            raise
        with collect_distributions() as built:
            returned = attempt(call)
        has_nan = any(x.isnan().any() for x in leaves(step.inputs))
        if isinstance(returned, Exception) or not fail_validation_only_on_bounds(
            built, allow_nan=has_nan
        ):
            raise
        return returned


def _explained(error: ValueError) -> str:
    """What an error says, with the way out in place of a table if it is about a covariance."""
    text = str(error)
    if "LowerCholesky()" not in text and "PositiveDefinite()" not in text:
        return text
    return (
        f"{text.partition(', but found')[0]}. A covariance must be finite and positive definite, "
        "and a scale_tril its lower factor. For a state with fewer shocks than coordinates, add a "
        "little to the diagonal, or have transition return the next state itself."
    )


def _about_shapes(error: Exception) -> bool:
    """Whether PyTorch is complaining of the tensors it was given. Other errors pass untouched."""
    words = ("shape", "size", "dim", "index", "indices", "broadcast", "scalar", "dtype", "tensor")
    return isinstance(error, IndexError) or any(word in str(error).lower() for word in words)
