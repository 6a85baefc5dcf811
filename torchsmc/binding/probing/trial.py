"""Calls a model's methods on made-up particles, and names the method in whatever goes wrong."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Size, Tensor
from torch.nn import Module

from ...data.clock import Whole
from ...data.layout import Layout, Part
from ...data.series import Data, Step
from ...errors import ModelError
from ...laws.ranges import are_borderline
from ...tensors.arrays import place
from ...tensors.context import validation
from ...tensors.private import distributions_built, has_values, writes_to
from ...tensors.tree import State, leaves, tree_map
from ..bound import is_distribution
from ..selecting import note_selecting
from .watcher import Watcher

FIRST_STEP = ("initial", "initial_proposal", "likelihood")
_BLIND = ("initial", "transition", "likelihood", "predictive")
_ONE_LAW = "one distribution, not a dict or a tuple (several columns of y are one event of it)"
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
    """One attempt to run a model in the dtype and on the device of `layout`, which it fills in.

    Attributes:
        x: One state in each batch member, from which the particles are made up.
        laws: What each method last returned.
        shapeless: The methods that returned something with no particle dimension.
    """

    def __init__(
        self, model: Module, data: Data, methods: Sequence[str], layout: Layout, validate: bool
    ) -> None:
        self.model, self.data, self.layout, self.validate = model, data, layout, validate
        self.methods = ["likelihood", "transition", *methods]
        if data.start:
            self.methods = [method for method in self.methods if method != "initial_proposal"]
        self.watcher = Watcher()
        self.watcher.ignore((data.y, data.inputs))
        self.x: State = None
        self.laws: dict[str, Any] = {}
        self.shapeless: set[str] = set()

    def states(self, shape: Size) -> State:
        """Fresh particles of shape `(*shape, *event)`."""

        def spread(part: Part, x: Tensor) -> Tensor:
            wide = x.to(self.layout.device, part.dtype).expand(shape + part.shape)
            return wide.clone(memory_format=torch.contiguous_format)

        return tree_map(spread, self.layout.state, self.x)

    def describe(self, shape: Size) -> str:
        """Words for the particles that `states` makes."""
        return f"x of shape {tree_map(lambda part: tuple(shape + part.shape), self.layout.state)}"

    def observation(self, row: int) -> Tensor | None:
        """A row of y, with its gaps filled."""
        if self.data.y is None:
            return None
        y = self.data.y[row].to(self.layout.device, self.layout.dtype).nan_to_num(1, 1, 1)
        return y.long() if self.layout.labelled else y

    def call(self, method: str, x: State, validate: bool = True, later: int = 0) -> Any:
        """What `method` returns, as distributions and tensors, `later` steps after its first."""
        offset = 0 if method in FIRST_STEP or self.data.start else 1
        offset = max(offset, min(offset + later, self.data.length - 1))
        row = min(offset, self.data.length - 1)
        inputs = place(self.data.step(row).inputs, self.layout.dtype, self.layout.device)
        step = Step((Whole if self.layout.clocked else int)(self.data.start + offset), inputs)
        arguments: tuple[object, ...] = (x, step)
        if method == "initial":
            arguments = ()
        elif method == "initial_proposal":
            arguments = (self.observation(row), step)
        elif method not in _BLIND:
            arguments = (x, self.observation(row), step)
        check = self.validate and all(map(has_values, [torch.empty(0), *leaves(self.data.y)]))
        # A particle of weight zero need not be valid, nor a proposal from one that y rules out.
        check = check and validate and not self.data.start and method in _BLIND
        versions, self.watcher.method = writes_to(x), method
        try:
            returned = _validated(partial(getattr(self.model, method), *arguments), check, step)
        except (ModelError, NotImplementedError):
            raise
        except ValueError as error:
            raise ModelError(f"{method} failed at step {step.t}: {error}") from error
        except (RuntimeError, IndexError, TypeError) as error:
            if not self.layout.clocked and "where" in str(error) and "bool" in str(error):
                self.layout.clocked = True
                return self.call(method, x, validate, later)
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
        if writes_to(x) != versions:
            self.layout.writers.add(method)
        root_of_gap = method in self.watcher.rooting and step.inputs is not None
        if method in self.watcher.selecting or root_of_gap:
            note_selecting(getattr(self.model, method))
        return self._accepted(method, returned)

    def _accepted(self, method: str, returned: object) -> object:
        parts = leaves(returned)
        values = [part for part in parts if not is_distribution(part)]
        is_plain = parts and all(isinstance(value, Tensor | int | float) for value in values)
        if not is_plain or (method in _RETURNS and isinstance(returned, dict)):
            expected = _RETURNS.get(method, "a distribution, a tensor or a dict of them")
            raise ModelError(f"{method} must return {expected}, got {returned!r}")
        if values:
            self.layout.simulators.add(method)
        self.watcher.notice(returned)
        returned = tree_map(lambda p: p if is_distribution(p) else torch.as_tensor(p), returned)
        self.laws[method] = returned
        return returned


def _validated(call: Callable[[], T], check: bool, step: Step) -> T:
    """`call()`, with validation if `check`. What a later step would take passes here too.

    That is a scale of zero, or the NaN of an input. If such a NaN is used, the run reports it.
    """
    try:
        with validation(check):
            return call()
    except ValueError:
        if not check:
            raise
        with distributions_built() as built:
            returned = attempt(call)
        has_nan = any(x.isnan().any() for x in leaves(step.inputs))
        if isinstance(returned, Exception) or not are_borderline(built, allow_nan=has_nan):
            raise
        return returned


def _about_shapes(error: Exception) -> bool:
    """Whether PyTorch is complaining of the tensors it was given. Other errors pass untouched."""
    words = ("shape", "size", "dim", "index", "indices", "broadcast", "scalar", "dtype", "tensor")
    return isinstance(error, IndexError) or any(word in str(error).lower() for word in words)
