"""What a model's method gave, as the algorithms use it."""

from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..data.series import Step
from ..data.signature import TensorSpec
from ..distributions.point_masses import DOMINANT_MASS, PointMassRule
from ..tensors.pytree import State, as_dict, leaves, requires_grad, tree_map
from ..tensors.weights import gradient_only
from .components import STATE_METHODS, Parts
from .deferred_checks import DeferredChecks
from .observation_distribution import ObservationDistribution
from .program_distribution import ProgramDistribution


class MethodOutput(Parts):
    """A distribution, a simulated value, a dict of them, or the `ProgramDistribution` of a program.

    Attributes:
        score: The log density of the draws that the method made itself, for its gradient.
    """

    def __init__(
        self,
        model: DeferredChecks,
        method: str,
        parts: Any,
        step: Step,
        score: Tensor | None = None,
    ) -> None:
        self.model = model
        self.method = method
        self.step = step
        self.parts = parts
        self.score = score

    def draw(
        self, shape: tuple[int, ...], specs: TensorSpec | dict[str, TensorSpec] | None = None
    ) -> State:
        """Independent states of shape `(*shape, *event)`, where `shape` ends with the batch.

        `specs` are the `TensorSpec`s of a law that covers only some of the state.
        """
        if isinstance(self.parts, ProgramDistribution):
            return self.parts.draw(shape)
        specs = self.model.signature.state if specs is None else specs
        if type(specs) is TensorSpec:
            return self.draw_part(self.parts, shape, specs)
        return tree_map(lambda spec, part: self.draw_part(part, shape, spec), specs, self.parts)

    def draw_observation(self, shape: tuple[int, ...], seen: Tensor | None = None) -> Tensor:
        """Independent observations of shape `(*shape, *obs_event)`, with 0 where not `seen`."""
        if isinstance(self.parts, ObservationDistribution):
            return self.parts.draw_observation(shape, seen)
        signature = self.model.signature
        dtype = torch.int64 if signature.labelled else signature.dtype
        return self.draw_part(
            self.parts, shape, TensorSpec(signature.observation_shape, dtype), seen
        )

    def log_density(
        self, value: State, seen: Tensor | None = None, atoms: PointMassRule = DOMINANT_MASS
    ) -> Tensor:
        """The log density, -inf outside the support. It may need broadcasting.

        `atoms` says how to weigh the coordinates of a state that have no spread.
        """
        if isinstance(self.parts, ObservationDistribution):
            return self.parts.log_likelihood(value, seen)
        if isinstance(whole := as_dict(self.parts).get(None), ProgramDistribution):
            return whole.log_density(as_dict(value).get(None, value), atoms)
        rule = atoms if self.method in STATE_METHODS else None
        terms = tree_map(lambda part, x: self.density_of(part, x, seen, rule), self.parts, value)
        first, *others = leaves(terms)
        total = sum(others, first)
        self.model.watch(self.method, total)
        return total

    def add_factors_and_scores(self, log_ratios: Tensor, drawn: State) -> Tensor:
        """`log_ratios` plus a program's factors, and the score of draws that carry no gradient."""
        if isinstance(self.parts, ProgramDistribution):
            weight = self.parts.extra_log_weight(drawn)
            return log_ratios if weight is None else log_ratios + weight
        if not torch.is_grad_enabled() or not (
            isinstance(self.parts, dict) or self.needs_score(self.parts)
        ):
            return log_ratios
        for part, value in leaves(tree_map(lambda *pair: pair, self.parts, drawn)):
            if self.needs_score(part) and requires_grad(part):
                log_ratios = log_ratios + gradient_only(self.density_of(part, value, None))
        return log_ratios


def pieces_of(parts: object) -> list[Distribution | Tensor]:
    """The distributions and values in what a method gave. A program's are of its last run."""
    return [*parts.components()] if isinstance(parts, ProgramDistribution) else leaves(parts)
