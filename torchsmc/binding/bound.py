"""A model as the algorithms use it: draws and densities in known shapes, watched for NaN."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import torch
from torch import Size, Tensor
from torch.distributions import Categorical, Distribution, Normal

from ..data.clock import Whole
from ..data.layout import MOVERS, Layout, Part
from ..data.series import Observation, Step
from ..errors import ModelError
from ..laws.atoms import DOMINANT, Atoms, is_delta
from ..laws.densities import log_density
from ..laws.draws import draw
from ..laws.families import bare
from ..laws.ranges import SLACK, TOO_MANY, Limit, Range, limits_of
from ..laws.unused import sparing
from ..tensors.checks import warn
from ..tensors.context import is_host
from ..tensors.private import distributions_built, has_values
from ..tensors.streams import position
from ..tensors.tree import State, compact, identity, leaves, requires_grad, tree_map
from ..tensors.weights import gradient_only
from .selecting import is_selecting

if TYPE_CHECKING:
    from typing_extensions import TypeIs

T = TypeVar("T")

OF_STATES = MOVERS | {"initial", "initial_proposal"}
"""The methods that return the law of a state."""

Witnesses = dict[str | Range, Tensor]
"""For each batch member: by method, the largest number that it gave, which is NaN if any was; and
by parameter, the furthest that it went beyond its range."""


class Stray(NamedTuple):
    """The key of a witness that is NaN if a method's index was out of range, in compiled code."""

    method: str | None


class _RangeError(ModelError, RuntimeError):
    """It is a `RuntimeError` too, as what it explains is."""


class BoundModel:
    """A model with its `Layout`. Call it under `settings(layout.dtype, layout.device)`.

    Raising on a NaN at once would read the device at every step, so each draw and density leaves
    a witness in `witnesses`, for the caller to read when it suits.

    Attributes:
        may_look: Whether values may be read at once, to spare a witness of nothing.
        alive: Gives the mask of the particles in hand that have any weight. The parameters of the
            others may be out of range.
    """

    def __init__(self, model: Any, layout: Layout) -> None:
        self.model = model
        self.layout = layout
        self.witnesses: Witnesses = {}
        self.may_look = is_host(layout.device) and has_values(torch.empty(0))
        self.alive: Callable[[], Tensor] | None = None
        self._drew: bool | None = None
        self._warned = False
        self._places: Tensor | None = None

    def law(self, method: str, x: State, *arguments: Any) -> "Law":
        """What `method(x, *arguments)` returns. The last argument is the `Step`."""
        with self.sparing(method, arguments[-1], x):
            return self._law(method, x, *arguments)

    def sparing(
        self, method: str, step: Step, given: object, seen: Tensor | None = None
    ) -> AbstractContextManager[None]:
        """A block in which what `method` leaves unused cannot spoil a gradient.

        That is the other branch of a `where`, or an input that is NaN where y is not `seen`.
        """
        if not torch.is_grad_enabled() or not (self.layout.differentiable or requires_grad(given)):
            return nullcontext()
        inputs = leaves(step.inputs)
        if self.may_look:
            padded = any(x.isnan().any() for x in inputs)
        else:  # In a batch, a proposal is worked out even for the members that have gaps.
            guided = self.layout.differentiable and bool(self.layout.batch)
            padded = bool(inputs) and (seen is not None or guided)
        return sparing(padded or is_selecting(getattr(self.model, method, None)))

    def _law(self, method: str, x: State, *arguments: Any) -> "Law":
        layout, step = self.layout, arguments[-1]
        if layout.clocked:
            arguments = (*arguments[:-1], self.timed(step))
        if method in layout.simulators or method in layout.writers:
            x = tree_map(torch.clone, x)
        elif isinstance(x, dict):
            x = dict(x)
        if method not in layout.random:
            watched = self._drew is not None and method in MOVERS
            before = self._position() if watched else None
            parts = getattr(self.model, method)(x, *arguments)
            if watched and self._has_drawn(before):
                self._drew = True
            return Law(self, method, parts, step)
        with distributions_built() as inner:
            try:
                parts = getattr(self.model, method)(x, *arguments)
            except RuntimeError as error:  # Some samplers refuse a parameter out of its range.
                for limit in limits_of(inner) if self.may_look else ():
                    if not limit.is_kept():
                        broken = Range(method, limit.family, limit.name)
                        raise _RangeError(out_of_range(broken, step.t)) from error
                raise
        if method in MOVERS or method == "likelihood":
            key = next(iter(x)) if isinstance(x, dict) else None
            leaf, spec = (x, layout.state) if key is None else (x[key], layout.state[key])
            self.watch_ranges(method, inner, leaves(leaf)[0].shape, leaves(spec)[0].shape)
        return Law(self, method, parts, step)

    def _position(self) -> object:
        return (
            torch.default_generator.get_state() if self.may_look else position(self.layout.device)
        )

    def _has_drawn(self, before: object) -> bool:
        now = self._position()
        if isinstance(before, Tensor) and isinstance(now, Tensor):
            return not before.equal(now)
        return before != now

    def in_place(self, like: Tensor) -> Tensor:
        """The ancestors of particles that stay where they are. An eager run makes them once."""
        if not self.may_look:
            return identity(like)
        if self._places is None or self._places.shape != like.shape:
            self._places = identity(like)
        return self._places

    def timed(self, step: Step) -> Step:
        """`step` as this model needs it."""
        plain = self.layout.clocked and type(step.t) is int
        return step._replace(t=Whole(step.t)) if plain else step

    def noticing_draws(self, work: Callable[[], T]) -> tuple[T, bool]:
        """`work()`, and whether a method that moves particles drew random numbers of its own in it.

        The probe sees only the first steps, and a method may start to draw at any.
        """
        outer, self._drew = self._drew, False
        try:
            return work(), self._drew
        finally:
            self._drew = True if outer is not None and self._drew else outer

    def prior(self, x: State, step: Step) -> "Law":
        """The transition from `x`, or the initial law if `x` is None."""
        if x is None:
            with self.sparing("initial", step, None):
                return Law(self, "initial", self.model.initial(), step)
        return self.law("transition", x, step)

    def log_likelihood(self, x: State, y: Observation, step: Step) -> Tensor:
        """log p(y | x) of the seen part of `y`. It broadcasts to `x`'s shape up to the event."""
        with self.sparing("likelihood", step, x, y.seen):
            return self._law("likelihood", x, step).log_density(y.value, y.seen)

    def watch_ranges(
        self,
        method: str,
        distributions: Iterable[object],
        shape: Size,
        event: tuple[int, ...] = (),
        drawn: bool = True,
    ) -> None:
        """Keep a witness of each parameter that is out of range, for particles of this shape."""
        for limit in limits_of(distributions, drawn):
            if not (self.may_look and limit.is_kept()):
                self.watch_limit(method, limit, shape[: len(shape) - len(event)])

    def watch_limit(self, method: str, limit: Limit, lead: Size) -> None:
        """The same for one bound of one parameter."""
        if limit.batch_dims >= len(lead) and limit.values.shape[: len(lead)] == lead:
            excess, event_dims = limit.excess(), limit.values.dim() - len(lead)
        elif (single := compact(limit.values)).numel() == 1:
            excess, event_dims = limit._replace(values=single.reshape(())).excess().amax(), 0
        elif not limit.batch_dims:
            excess, event_dims = limit.excess().amax(), 0
        else:
            return  # There is no telling whose values these are.
        excess = (excess.detach() if excess.requires_grad else excess).to(self.layout.dtype)
        if self.alive is not None and len(lead) > len(self.layout.batch):
            excess = excess.where(self.alive()[(..., *[None] * event_dims)], 0.0)
        self.watch(Range(method, limit.family, limit.name), excess, event_dims)

    def watch(self, method: str | Range, values: Tensor, event_dims: int = 0) -> None:
        """Keep a witness of `values`, which broadcast to `(*anything, *batch, *event)`."""
        if not values.is_floating_point():
            return
        batch, dims = self.layout.batch, values.dim()
        witness = values.detach() if values.requires_grad else values
        if not batch:
            witness = witness.amax()
        else:
            reduced = [*range(dims - event_dims - len(batch)), *range(dims - event_dims, dims)]
            witness = (witness.amax(reduced) if reduced else witness).expand(batch)
        self.merge({method: witness})

    def merge(self, witnesses: Witnesses) -> None:
        """Add witnesses that were gathered `apart`."""
        for method, witness in witnesses.items():
            earlier = self.witnesses.get(method)
            self.witnesses[method] = witness if earlier is None else earlier.maximum(witness)

    @contextmanager
    def apart(self) -> Iterator[Witnesses]:
        """Gather the witnesses of a block on their own."""
        outer, self.witnesses = self.witnesses, {}
        try:
            yield self.witnesses
        finally:
            self.witnesses = outer

    def check(self, t: int) -> None:
        """Raise if a witness of step `t` saw a NaN, and forget them. This reads the device."""
        witnesses, self.witnesses = self.witnesses, {}
        for key, witness in witnesses.items():
            if not has_values(witness) or not is_fault(key, witness).any():
                continue
            if not isinstance(key, Range):
                raise nan_error(key, t)
            if not self._warned:
                self._warned = True
                warn(out_of_range(key, t))


class Law:
    """What a model's method returned: a distribution, a simulated value, or a dict of them."""

    def __init__(self, model: BoundModel, method: str, parts: Any, step: Step) -> None:
        self.model, self.method, self.parts, self.step = model, method, parts, step

    def draw(self, shape: tuple[int, ...], specs: Part | dict[str, Part] | None = None) -> State:
        """Independent states of shape `(*shape, *event)`, where `shape` ends with the batch.

        `specs` are the `Part`s of a law that covers only some of the state.
        """
        specs = self.model.layout.state if specs is None else specs
        if type(specs) is Part:
            return self._draw(self.parts, shape, specs)
        return tree_map(lambda spec, part: self._draw(part, shape, spec), specs, self.parts)

    def draw_observation(self, shape: tuple[int, ...], seen: Tensor | None = None) -> Tensor:
        """Independent observations of shape `(*shape, *obs_event)`, with 0 where not `seen`."""
        layout = self.model.layout
        dtype = torch.int64 if layout.labelled else layout.dtype
        return self._draw(self.parts, shape, Part(layout.observation_shape, dtype), seen)

    def log_density(
        self, value: State, seen: Tensor | None = None, atoms: Atoms = DOMINANT
    ) -> Tensor:
        """The log density, -inf outside the support. It may need broadcasting.

        `atoms` says how to weigh the coordinates of a state that have no spread.
        """
        rule = atoms if self.method in OF_STATES else None
        terms = tree_map(lambda part, x: self._log_density(part, x, seen, rule), self.parts, value)
        first, *others = leaves(terms)
        total = sum(others, first)
        self.model.watch(self.method, total)
        return total

    def scored(self, log_ratios: Tensor, drawn: State) -> Tensor:
        """`log_ratios`, unchanged in value, plus the score of draws that carry no gradient."""
        if not torch.is_grad_enabled() or not (
            isinstance(self.parts, dict) or self._needs_score(self.parts)
        ):
            return log_ratios
        for part, value in leaves(tree_map(lambda *pair: pair, self.parts, drawn)):
            if self._needs_score(part) and requires_grad(part):
                log_ratios = log_ratios + gradient_only(self._log_density(part, value, None))
        return log_ratios

    def _draw(
        self,
        part: Distribution | Tensor,
        shape: tuple[int, ...],
        spec: Part,
        seen: Tensor | None = None,
    ) -> Tensor:
        if is_distribution(part):
            try:
                value = draw(part, shape)
            except RuntimeError as error:  # Some samplers refuse a NaN rather than return one.
                raise ModelError(
                    f"{self.method} gave a distribution that cannot be drawn from at step "
                    f"{self.step.t}; are its parameters NaN or out of range? {error}"
                ) from error
            self._watch_labels(part)
            self.model.watch_ranges(self.method, [part], part.batch_shape)
            value = value.detach() if value.requires_grad and self._needs_score(part) else value
        else:
            value = torch.as_tensor(part).expand((*shape, *spec.shape))
        value = value if seen is None else value.where(seen, 0)
        self.model.watch(self.method, value, len(spec.shape))
        return value if spec.dtype in (None, value.dtype) else value.to(spec.dtype)

    def _needs_score(self, part: object) -> bool:
        if not is_distribution(part):
            return False
        return not (part.has_rsample and (self.model.layout.pathwise or is_delta(bare(part))))

    def _watch_labels(self, part: Distribution) -> None:
        """An integer draw cannot be NaN, so its probabilities bear witness instead."""
        if isinstance(inner := bare(part), Categorical):
            self.model.watch(self.method, inner.probs, len(part.event_shape) + 1)

    def _log_density(
        self, part: object, value: Tensor, seen: Tensor | None, atoms: Atoms | None = None
    ) -> Tensor:
        if not is_distribution(part):
            raise no_density(self.method, "this algorithm")
        result = log_density(part, value, seen, atoms)
        if type(part) is not Normal:  # Its density is NaN already.
            self.model.watch_ranges(self.method, [part], part.batch_shape, drawn=False)
        dtype = self.model.layout.dtype
        return result if result.dtype == dtype else result.to(dtype)


def is_distribution(part: object) -> "TypeIs[Distribution]":
    """Whether `part` is a distribution rather than a value."""
    return hasattr(part, "batch_shape")


def is_fault(key: str | Range, witness: Tensor) -> Tensor:
    """For each batch member, whether a witness shows a fault."""
    return witness > SLACK if isinstance(key, Range) else witness.isnan()


def out_of_range(key: Range, t: int) -> str:
    """The warning of a parameter that left its range."""
    if key.name == TOO_MANY:
        return (
            f"{key.method} makes a binomial draw from more than 2^24 at step {t}, which float32 "
            "cannot count one by one. Use float64: call .double() on y and on the model's tensors."
        )
    cure = "in range, with exp, sigmoid or clamp"
    if key.name == "total_count" and "Negative" not in key.family:
        cure = "whole and not negative, with round and clamp"
    return (
        f"{key.method} gave {key.family} a `{key.name}` outside its range at step {t}, so the "
        f"results from there on are not those of a valid model. Keep it {cure}."
    )


def nan_error(method: str | Range | Stray, t: int) -> Exception:
    """The error for a witness of NaN."""
    if isinstance(method, Stray):
        return IndexError(f"{method.method or 'the model'} has an index out of range at step {t}")
    return ModelError(
        f"{method} produced NaN at step {t}. Look for a scale, rate or probability out of its "
        "range, an overflow, the log or root of a negative number, or a NaN in inputs."
    )


def no_density(method: str, needed_by: str) -> ModelError:
    """The error for a simulator where a density is needed."""
    return ModelError(
        f"{needed_by} needs the density of {method}, but {method} returns a simulated value. "
        "Return a distribution, or use a method that only draws from it."
    )
