"""A model as the algorithms use it: draws and densities in known shapes, watched for NaN."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Categorical, Independent

from ..errors import ModelError
from .densities import log_density
from .draws import draw
from .layout import Layout, Part
from .private import has_values
from .series import Observation, Step
from .tree import State, leaves, requires_grad, tree_map
from .weights import gradient_only

Witnesses = dict[str, Tensor]
"""By method, the largest number it gave in each batch member: NaN if it gave any NaN."""


class BoundModel:
    """A model with its `Layout`. Call it under `settings(layout.dtype, layout.device)`.

    Raising on a NaN at once would read the device at every step, so each draw and density leaves
    a witness in `witnesses`, for the caller to read when it suits.
    """

    def __init__(self, model: Any, layout: Layout) -> None:
        self.model = model
        self.layout = layout
        self.witnesses: Witnesses = {}

    def law(self, method: str, x: State, *arguments: Any) -> "Law":
        """What `method(x, *arguments)` returns. The last argument is the `Step`."""
        if method in self.layout.simulators or method in self.layout.writers:
            x = tree_map(torch.clone, x)
        elif isinstance(x, dict):
            x = dict(x)
        return Law(self, method, getattr(self.model, method)(x, *arguments), arguments[-1])

    def prior(self, x: State, step: Step) -> "Law":
        """The transition from `x`, or the initial law if `x` is None."""
        if x is None:
            return Law(self, "initial", self.model.initial(), step)
        return self.law("transition", x, step)

    def log_likelihood(self, x: State, y: Observation, step: Step) -> Tensor:
        """log p(y | x) of the seen part of `y`. It broadcasts to `x`'s shape up to the event."""
        return self.law("likelihood", x, step).log_density(y.value, y.seen)

    def watch(self, method: str, values: Tensor, event_dims: int = 0) -> None:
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
        for method, witness in witnesses.items():
            if has_values(witness) and witness.isnan().any():
                raise nan_error(method, t)


class Law:
    """What a model's method returned: a distribution, a simulated value, or a dict of them."""

    def __init__(self, model: BoundModel, method: str, parts: Any, step: Step) -> None:
        self.model, self.method, self.parts, self.step = model, method, parts, step

    def draw(self, shape: tuple[int, ...], specs: Any = None) -> State:
        """Independent states of shape `(*shape, *event)`, where `shape` ends with the batch.

        `specs` are the `Part`s of a law that covers only some of the state.
        """
        specs = self.model.layout.state if specs is None else specs
        return tree_map(lambda spec, part: self._draw(part, shape, spec), specs, self.parts)

    def draw_observation(self, shape: tuple[int, ...]) -> Tensor:
        """Independent observations of shape `(*shape, *obs_event)`."""
        layout = self.model.layout
        dtype = torch.int64 if layout.labelled else layout.dtype
        return self._draw(self.parts, shape, Part(layout.observation_shape, dtype))

    def log_density(self, value: State, seen: Tensor | None = None) -> Tensor:
        """The log density, -inf outside the support. It may need broadcasting."""
        first, *others = leaves(
            tree_map(lambda part, leaf: self._log_density(part, leaf, seen), self.parts, value)
        )
        total = sum(others, first)
        self.model.watch(self.method, total)
        return total

    def scored(self, log_ratios: Tensor, drawn: State) -> Tensor:
        """`log_ratios`, unchanged in value, plus the score of draws that carry no gradient."""
        if not torch.is_grad_enabled():
            return log_ratios
        for part, value in leaves(tree_map(lambda *pair: pair, self.parts, drawn)):
            if self._needs_score(part) and requires_grad(part):
                log_ratios = log_ratios + gradient_only(self._log_density(part, value, None))
        return log_ratios

    def _draw(self, part: Any, shape: tuple[int, ...], spec: Part) -> Tensor:
        if is_distribution(part):
            try:
                value = draw(part, shape)
            except RuntimeError as error:  # Some samplers refuse a NaN rather than return one.
                raise ModelError(
                    f"{self.method} gave a distribution that cannot be drawn from at step "
                    f"{self.step.t}; are its parameters NaN or out of range? {error}"
                ) from error
            self._watch_labels(part)
            value = value.detach() if value.requires_grad and self._needs_score(part) else value
        else:
            value = torch.as_tensor(part).expand((*shape, *spec.shape))
        self.model.watch(self.method, value, len(spec.shape))
        return value if value.dtype == spec.dtype else value.to(spec.dtype)

    def _needs_score(self, part: Any) -> bool:
        return is_distribution(part) and not (part.has_rsample and self.model.layout.pathwise)

    def _watch_labels(self, part: Any) -> None:
        """An integer draw cannot be NaN, so its probabilities bear witness instead."""
        event_dims = len(part.event_shape)
        while isinstance(part, Independent):
            part = part.base_dist
        if isinstance(part, Categorical):
            self.model.watch(self.method, part.probs, event_dims + 1)

    def _log_density(self, part: Any, value: Tensor, seen: Tensor | None) -> Tensor:
        if not is_distribution(part):
            raise no_density(self.method, "this algorithm")
        result = log_density(part, value, seen)
        dtype = self.model.layout.dtype
        return result if result.dtype == dtype else result.to(dtype)


def is_distribution(part: Any) -> bool:
    """Whether `part` is a distribution rather than a value."""
    return hasattr(part, "batch_shape")


def nan_error(method: str, t: int) -> ModelError:
    """The error for a NaN that `method` produced."""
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
