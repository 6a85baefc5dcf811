"""`MethodOutput`: one interface for drawing from and evaluating whatever a method returned."""

from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..data.series import Step
from ..data.signature import TensorSpec
from ..distributions.point_masses import DOMINANT_MASS, PointMassRule
from ..tensors.pytree import (
    KeyPath,
    State,
    UserState,
    as_dict,
    flatten_with_paths,
    leaves,
    requires_grad,
    tree_map,
)
from ..tensors.weights import gradient_only
from .components import STATE_METHODS, ComponentEvaluator
from .deferred_checks import DeferredChecks
from .observation_distribution import ObservationDistribution
from .program_distribution import ProgramDistribution
from .sites.terms import unmasked


class MethodOutput(ComponentEvaluator):
    """The result of one call of a model's method.

    Attributes:
        parts: A distribution, a simulated value, a dict of them, or a `ProgramDistribution`.
        score: The log density of the draws that the method made itself, for the score-function
            gradient.
    """

    def __init__(
        self,
        model: DeferredChecks,
        method: str,
        parts: Any,
        step: Step,
        score: Tensor | None = None,
    ) -> None:
        super().__init__(model, method, step)
        self.parts = parts
        self.score = score

    def draw(
        self, shape: tuple[int, ...], specs: TensorSpec | dict[str, TensorSpec] | None = None
    ) -> UserState:
        """Draw independent states of shape `(*shape, *event)`, where `shape` ends with the batch.

        Pass `specs` if the output covers only some parts of the state.
        """
        if isinstance(self.parts, ProgramDistribution):
            return self.parts.draw(shape)
        specs = self.model.signature.state if specs is None else specs
        if type(specs) is TensorSpec:
            return self.draw_part(self.parts, shape, specs)
        return tree_map(lambda spec, part: self.draw_part(part, shape, spec), specs, self.parts)

    def draw_observation(self, shape: tuple[int, ...], seen: Tensor | None = None) -> Tensor:
        """Draw independent observations of shape `(*shape, *obs_event)`, 0 where not `seen`."""
        if isinstance(self.parts, ObservationDistribution):
            return self.parts.draw_observation(shape, seen)
        signature = self.model.signature
        dtype = torch.int64 if signature.labelled else signature.dtype
        spec = TensorSpec(signature.observation_shape, dtype)
        return self.draw_part(self.parts, shape, spec, seen)

    def log_density(
        self, value: UserState, seen: Tensor | None = None, mass_rule: PointMassRule = DOMINANT_MASS
    ) -> Tensor:
        """Return the log density of the `seen` part of `value`, -inf outside the support.

        The result may need broadcasting. `mass_rule` gives the density of the coordinates of a
        state that are point masses.
        """
        if isinstance(self.parts, ObservationDistribution):
            return self.parts.log_likelihood(value, seen)
        if isinstance(whole := as_dict(self.parts).get(None), ProgramDistribution):
            state: UserState = as_dict(value).get(None, value)
            return whole.log_density(state, mass_rule)

        def term(part: Distribution, x: Tensor) -> Tensor:
            if self.method in STATE_METHODS:
                return self.density_of(unmasked(part), x, seen, mass_rule)
            return self.density_of(part, x, seen)

        first, *others = leaves(tree_map(term, self.parts, value))
        total = sum(others, first)
        self.model.watch(self.method, total)
        return total

    def add_factors_and_scores(self, log_ratios: Tensor, drawn: State) -> Tensor:
        """Add a program's factors, and any score-function terms, to incremental log weights.

        A part of `drawn` has a score-function term if it was not reparameterised.
        """
        if isinstance(self.parts, ProgramDistribution):
            weight = self.parts.extra_log_weight(drawn)
            return log_ratios if weight is None else log_ratios + weight
        if not torch.is_grad_enabled():
            return log_ratios
        if not (isinstance(self.parts, dict) or self.needs_score(self.parts)):
            return log_ratios
        for part, value in leaves(tree_map(lambda *pair: pair, self.parts, drawn)):
            if self.needs_score(part) and requires_grad(part):
                score = self.density_of(unmasked(part), value, None)
                log_ratios = log_ratios + gradient_only(score)
        return log_ratios


def components_by_key(parts: object) -> dict[KeyPath, object]:
    """Return the distribution of each part of the state; for a program, in its latest run."""
    if not isinstance(parts, ProgramDistribution):
        return flatten_with_paths(parts)
    sites = parts.latest.sites if parts.latest else {}
    return {key: sites[name].distribution for name, key in parts.spec.keys.items() if name in sites}


def components_of(parts: object) -> list[Distribution | Tensor]:
    """List the distributions and values in a method's result; for a program, its latest run's."""
    return [*parts.components()] if isinstance(parts, ProgramDistribution) else leaves(parts)
