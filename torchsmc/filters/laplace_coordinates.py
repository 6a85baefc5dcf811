"""Standardised coordinates for `proposal="auto"`, in which the prior is roughly N(0, I).

The prior is the transition, or at step 0 the initial distribution. A part of the state that cannot
be standardised (it is discrete, simulated, a point mass or circular) is drawn from the prior.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..core.stage import Stage
from ..data.site_spec import RAW_DRAW
from ..distributions.density_terms import DensityTerm
from ..distributions.families import is_distribution, replaces_sampler, unwrap
from ..distributions.point_masses import (
    UNIT_MASS,
    has_point_mass,
    is_delta,
    reparameterise_point_masses,
)
from ..distributions.reparam import Standardisation, bijection_to_support, is_location_scale
from ..distributions.sampling import draw
from ..distributions.score_function import draw_scored_by_caller
from ..model.program_distribution import ProgramDistribution
from ..tensors.particles import tree_where
from ..tensors.pytree import State, as_dict


class ProposedParticles(NamedTuple):
    """New particles, and the terms of their weights.

    Attributes:
        new: The states.
        z: Their standardised coordinates.
        log_volume: The log Jacobian determinant, log |dx / dz|.
        log_prior: The prior log density of the standardised parts.
        extra_log_weight: Any Pyro factors, and the score terms of the parts drawn from the prior.
    """

    new: State
    z: Tensor
    log_volume: Tensor
    log_prior: Tensor
    extra_log_weight: Tensor | None = None


class Coordinates(ABC):
    """A map from a vector z to the new state. z concatenates those of the `standardisations`.

    Attributes:
        has_unguided_draws: Whether the state also depends on random draws that are not in z.
    """

    has_unguided_draws = False

    def __init__(self, stage: Stage) -> None:
        self.stage = stage
        self.standardisations: dict[str | None, Standardisation] = {}

    def split(self, z: Tensor) -> dict[str | None, Tensor]:
        """Split z into the coordinates of each standardised part."""
        sizes = [standardisation.size for standardisation in self.standardisations.values()]
        return dict(
            zip(self.standardisations, z.split(sizes, -1) if len(sizes) > 1 else [z], strict=True)
        )

    def is_fixed(self) -> Tensor:
        """Return a mask of the entries of z that must be 0."""
        return torch.cat(
            [standardisation.is_fixed for standardisation in self.standardisations.values()], -1
        )

    def is_exact(self) -> bool:
        """Whether z is exactly standard normal under the prior, and determines the state."""
        return all(standardisation.is_exact for standardisation in self.standardisations.values())

    @abstractmethod
    def draw_from_prior(self) -> tuple[State, Tensor | None]:
        """Return new particles and their `extra_log_weight`, when no part is standardised."""

    @abstractmethod
    def at(self, z: Tensor) -> tuple[State, list[DensityTerm]]:
        """Return the state at z, and any Pyro factors met in computing it."""

    @abstractmethod
    def move(self, z: Tensor, from_prior: Tensor | None) -> ProposedParticles:
        """Return the particles at z. Those masked by `from_prior` are drawn from the prior."""


def coordinates_of(stage: Stage, prior: object) -> Coordinates:
    """Return the standardised coordinates of a result of `stage.prior()`."""
    if isinstance(prior, ProgramDistribution):
        return _SiteCoordinates(stage, prior)
    return _PartCoordinates(stage, prior)


class _PartCoordinates(Coordinates):
    """Coordinates for a prior that is one distribution, or a dict of independent ones."""

    def __init__(self, stage: Stage, prior: object) -> None:
        super().__init__(stage)
        self._distributions = as_dict(prior)
        self._method = "initial" if stage.is_first else "transition"
        self._drawn = {}
        for key, distribution in self._distributions.items():
            if can_standardise(distribution):
                self.standardisations[key] = Standardisation(distribution, stage.shape)
            else:
                self._drawn[key] = stage.draw(distribution, part=key, name=self._method)
                self.has_unguided_draws |= is_distribution(distribution) and not is_delta(
                    unwrap(distribution).base
                )

    def draw_from_prior(self) -> tuple[State, Tensor | None]:
        return self._assemble({}), None

    def at(self, z: Tensor) -> tuple[State, list[DensityTerm]]:
        return self._assemble(self._parts(z)), []

    def move(self, z: Tensor, from_prior: Tensor | None) -> ProposedParticles:
        stage, standardisations = self.stage, self.standardisations
        with torch.no_grad():
            parts = self._parts(z)
            if from_prior is not None:
                prior_draw = {key: draw(self._distributions[key], stage.shape) for key in parts}
                parts = tree_where(from_prior, prior_draw, parts)
                prior_z = torch.cat(
                    [
                        standardisation.standardise(prior_draw[key])
                        for key, standardisation in standardisations.items()
                    ],
                    -1,
                )
                z = tree_where(from_prior, prior_z, z)
            volumes = [standardisations[key].log_volume(x) for key, x in self.split(z).items()]
        if torch.is_grad_enabled():
            parts = {
                key: reparameterise_point_masses(self._distributions[key], x)
                for key, x in parts.items()
            }
        logs = [
            stage.log_density(self._distributions[k], x, name=self._method)
            for k, x in parts.items()
        ]
        return ProposedParticles(self._assemble(parts), z, _total(volumes), _total(logs))

    def _parts(self, z: Tensor) -> dict[str | None, Tensor]:
        return {key: self.standardisations[key].state(x) for key, x in self.split(z).items()}

    def _assemble(self, parts: dict[str | None, Tensor]) -> State:
        state = {key: (self._drawn | parts)[key] for key in self._distributions}
        return state.get(None, state)


class _SiteCoordinates(Coordinates):
    """Coordinates for a prior that is a Pyro program.

    A site that depends on standardised sites is standardised again, given their values. A pilot run
    draws the sites that cannot be standardised. Those that depend on a standardised site are drawn
    again at the end; until then, their pilot values are used.
    """

    def __init__(self, stage: Stage, program: ProgramDistribution) -> None:
        super().__init__(stage)
        self._program = program
        self._dependent: set[str] = set()
        self._follows_late_site = False
        self._pilot = program.execute(stage.shape, self._pilot_value, is_proposed=True)
        self.has_unguided_draws = bool(self._pilot.drawn or program.spec.draws)

    def is_fixed(self) -> Tensor:
        """Return the mask, with False for a dependent site, whose mask is not yet known."""
        fixed = [
            torch.zeros_like(standardisation.is_fixed)
            if name in self._dependent
            else standardisation.is_fixed
            for name, standardisation in self.standardisations.items()
        ]
        return torch.cat(fixed, -1)

    def is_exact(self) -> bool:
        return super().is_exact() and self._dependent <= self.standardisations.keys()

    def draw_from_prior(self) -> tuple[State, Tensor | None]:
        new = self._program.record_draw(self._pilot)
        return new, self._program.extra_log_weight(new)

    def at(self, z: Tensor) -> tuple[State, list[DensityTerm]]:
        pieces = self.split(z)

        def given(name: str, distribution: Distribution) -> Tensor | None:
            if name not in pieces:
                return self._pilot.sites[name].value if name in self._pilot.sites else None
            return self._current_standardisation(name, distribution, attached=True).state(
                pieces[name]
            )

        run = self._program.execute(self.stage.shape, given)
        return self._program.unchecked_state(run), list(run.factors.values())

    def move(self, z: Tensor, from_prior: Tensor | None) -> ProposedParticles:
        program, pieces, volumes = self._program, self.split(z), []
        pilot = self._pilot
        proposed: dict[str, Tensor] = {}
        kept = {x for x in pilot.sites if x not in self._dependent and not pilot.is_overwritten(x)}

        def given(name: str, distribution: Distribution) -> Tensor | None:
            if name not in pieces:
                return pilot.sites[name].value if name in kept else None
            with torch.no_grad():
                value, pieces[name], log_volume = self._value_and_coordinates(
                    name, distribution, pieces[name], from_prior
                )
            volumes.append(log_volume)
            if torch.is_grad_enabled():
                value = reparameterise_point_masses(distribution, value)
            proposed[name] = value
            return value.clone()  # The program may change it in place, at any step.

        run = program.execute(self.stage.shape, given, is_proposed=True)
        run.drawn += [name for name in pilot.drawn if name in kept]
        for name in filter(run.is_overwritten, proposed):
            run.record_site(name, run.sites[name]._replace(value=proposed[name]))
        new = program.record_draw(run)
        with self.stage.sparing(program.evaluator.method):
            logs = [
                program.site_density(run, str(name), UNIT_MASS) for name in self.standardisations
            ]
            weight = program.extra_log_weight(new)
        return ProposedParticles(
            new, torch.cat([*pieces.values()], -1), _total(volumes), program.total(logs), weight
        )

    def _value_and_coordinates(
        self, name: str, distribution: Distribution, z: Tensor, from_prior: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return a site's value, its coordinates, and the log Jacobian determinant."""
        standardisation = self._current_standardisation(name, distribution, attached=False)
        value = standardisation.state(z)
        if from_prior is not None:
            prior_draw = draw_scored_by_caller(lambda: draw(distribution, self.stage.shape))
            prior_z = standardisation.standardise(prior_draw)
            if name in self._dependent:
                prior_z = torch.where(standardisation.is_fixed, torch.randn_like(prior_z), prior_z)
            value = tree_where(from_prior, prior_draw, value)
            z = tree_where(from_prior, prior_z, z)
        log_volume = standardisation.log_volume(z)
        if name in self._dependent:  # An entry of z with no effect counts as standard normal.
            log_volume = log_volume - 0.5 * z.where(standardisation.is_fixed, 0.0).square().sum(-1)
        return value, z, log_volume

    def _pilot_value(self, name: str, distribution: Distribution) -> Tensor | None:
        """Return a site's value at z = 0 for the pilot run, or None if it is to be drawn."""
        site = self._program.spec.sites.get(name)
        self._follows_late_site |= site is None  # The analysis cannot know what depends on it.
        varying = [*self.standardisations, *self._dependent, RAW_DRAW]
        if site is None or self._follows_late_site or not site.parents.isdisjoint(varying):
            self._dependent.add(name)
        if not can_standardise(distribution):
            return None
        if name in self._dependent and not is_location_scale(distribution):
            return None
        standardisation = self.standardisations[name] = Standardisation(
            distribution, self.stage.shape
        )
        return standardisation.state(torch.zeros(*self.stage.shape, standardisation.size))

    def _current_standardisation(
        self, name: str, distribution: Distribution, attached: bool
    ) -> Standardisation:
        if name in self._dependent:
            return Standardisation(distribution, self.stage.shape, attached)
        return self.standardisations[name]


def can_standardise(distribution: Distribution) -> bool:
    """Whether a distribution has a bijection from the reals, and its density describes its draws.

    A point mass, a mask, or a subclass's own sampler may give draws that the density does not.
    """
    if bijection_to_support(distribution) is None or has_point_mass(distribution):
        return False
    base, mask = unwrap(distribution)
    return mask is None and not replaces_sampler(base)


def _total(terms: list[Tensor]) -> Tensor:
    return sum(terms[1:], terms[0])
