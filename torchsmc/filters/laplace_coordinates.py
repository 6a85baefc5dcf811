"""The coordinates z of a step for `proposal="auto"`, in which it is about a standard normal.

What has no chart (it is discrete, simulated, a point, or on a circle) is drawn blind.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..core.stage import Stage
from ..data.site_spec import RAW_DRAW
from ..distributions.density_terms import DensityTerm
from ..distributions.point_masses import UNIT_MASS, has_point_mass, reparameterise_point_masses
from ..distributions.reparam import Standardisation, bijection_to_support, is_location_scale
from ..distributions.sampling import draw
from ..distributions.score_function import draw_scored_by_caller
from ..model.program_distribution import ProgramDistribution
from ..tensors.pytree import State, as_dict, tree_where


class Moved(NamedTuple):
    """New particles.

    Attributes:
        new: Their states.
        z: Their coordinates.
        log_volume: log |dx / dz|.
        log_prior: The log density of what has a chart.
        weight: Any factors, and the scores of what was drawn blind.
    """

    new: State
    z: Tensor
    log_volume: Tensor
    log_prior: Tensor
    extra_log_weight: Tensor | None = None


class Coordinates(ABC):
    """z holds those of each of the `charts`, side by side."""

    def __init__(self, stage: Stage) -> None:
        self.stage = stage
        self.charts: dict[str | None, Standardisation] = {}

    def split(self, z: Tensor) -> dict[str | None, Tensor]:
        """The coordinates of each chart."""
        sizes = [chart.size for chart in self.charts.values()]
        return dict(zip(self.charts, z.split(sizes, -1) if len(sizes) > 1 else [z], strict=True))

    def is_fixed(self) -> Tensor:
        """Which numbers of z must be 0."""
        return torch.cat([chart.is_fixed for chart in self.charts.values()], -1)

    def is_exact(self) -> bool:
        """Whether z is a standard normal, and sets the state."""
        return all(chart.is_exact for chart in self.charts.values())

    @abstractmethod
    def blind(self) -> tuple[State, Tensor | None]:
        """The new particles and their `extra_log_weight`, if there are no charts."""

    @abstractmethod
    def at(self, z: Tensor) -> tuple[State, list[DensityTerm]]:
        """The state at z, and the factors on the way there."""

    @abstractmethod
    def move(self, z: Tensor, is_blind: Tensor | None) -> Moved:
        """To z, but for the particles that are to be drawn from the transition."""


def coordinates_of(stage: Stage, prior: object) -> Coordinates:
    """Those of what `stage.prior()` gave."""
    return (
        _OfSites(stage, prior) if isinstance(prior, ProgramDistribution) else _OfParts(stage, prior)
    )


class _OfParts(Coordinates):
    """For independent parts."""

    def __init__(self, stage: Stage, prior: object) -> None:
        super().__init__(stage)
        self._laws = as_dict(prior)
        self._method = "initial" if stage.is_first else "transition"
        self._drawn = {}
        for key, distribution in self._laws.items():
            if has_chart(distribution):
                self.charts[key] = Standardisation(distribution, stage.shape)
            else:
                self._drawn[key] = stage.draw(distribution, part=key, name=self._method)

    def blind(self) -> tuple[State, Tensor | None]:
        return self._whole({}), None

    def at(self, z: Tensor) -> tuple[State, list[DensityTerm]]:
        return self._whole(self._parts(z)), []

    def move(self, z: Tensor, is_blind: Tensor | None) -> Moved:
        stage, charts = self.stage, self.charts
        with torch.no_grad():
            parts = self._parts(z)
            if is_blind is not None:
                blind = {key: draw(self._laws[key], stage.shape) for key in parts}
                parts = tree_where(is_blind, blind, parts)
                own = torch.cat(
                    [chart.standardise(blind[key]) for key, chart in charts.items()], -1
                )
                z = tree_where(is_blind, own, z)
            volumes = [charts[key].log_volume(x) for key, x in self.split(z).items()]
        if torch.is_grad_enabled():
            parts = {
                key: reparameterise_point_masses(self._laws[key], x) for key, x in parts.items()
            }
        logs = [stage.log_density(self._laws[k], x, name=self._method) for k, x in parts.items()]
        return Moved(self._whole(parts), z, _total(volumes), _total(logs))

    def _parts(self, z: Tensor) -> dict[str | None, Tensor]:
        return {key: self.charts[key].state(x) for key, x in self.split(z).items()}

    def _whole(self, parts: dict[str | None, Tensor]) -> State:
        state = {key: (self._drawn | parts)[key] for key in self._laws}
        return state.get(None, state)


class _OfSites(Coordinates):
    """For a program. A site that follows from charted ones is charted anew given their values.

    A pilot run draws the sites that have no chart. Those that follow from a charted site are drawn
    again in the end, and until then the pilot's values stand in for them.
    """

    def __init__(self, stage: Stage, joint: ProgramDistribution) -> None:
        super().__init__(stage)
        self._joint = joint
        self._following: set[str] = set()
        self._pilot = joint.execute(stage.shape, self._chart)

    def is_fixed(self) -> Tensor:
        """Where a chart is made anew, it is not yet known."""
        fixed = [
            torch.zeros_like(chart.is_fixed) if name in self._following else chart.is_fixed
            for name, chart in self.charts.items()
        ]
        return torch.cat(fixed, -1)

    def is_exact(self) -> bool:
        return super().is_exact() and self._following <= self.charts.keys()

    def blind(self) -> tuple[State, Tensor | None]:
        new = self._joint.record_draw(self._pilot)
        return new, self._joint.extra_log_weight(new)

    def at(self, z: Tensor) -> tuple[State, list[DensityTerm]]:
        pieces = self.split(z)

        def given(name: str, distribution: Distribution) -> Tensor:
            if name not in pieces:
                return self._pilot.sites[name].value
            return self._chart_now(name, distribution, attached=True).state(pieces[name])

        run = self._joint.execute(self.stage.shape, given)
        return self._joint.unchecked_state(run), list(run.factors.values())

    def move(self, z: Tensor, is_blind: Tensor | None) -> Moved:
        joint, pieces, volumes = self._joint, self.split(z), []

        def given(name: str, distribution: Distribution) -> Tensor | None:
            if name not in pieces:
                return None if name in self._following else self._pilot.sites[name].value
            with torch.no_grad():
                value, pieces[name], log_volume = self._place(
                    name, distribution, pieces[name], is_blind
                )
            volumes.append(log_volume)
            return (
                reparameterise_point_masses(distribution, value)
                if torch.is_grad_enabled()
                else value
            )

        run = joint.execute(self.stage.shape, given)
        run.drawn += [name for name in self._pilot.drawn if name not in self._following]
        new = joint.record_draw(run)
        with self.stage.sparing(joint.parts.method):
            logs = [joint.site_density(run, str(name), UNIT_MASS) for name in self.charts]
            weight = joint.extra_log_weight(new)
        return Moved(
            new, torch.cat([*pieces.values()], -1), _total(volumes), joint.total(logs), weight
        )

    def _place(
        self, name: str, distribution: Distribution, z: Tensor, is_blind: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The value of a site, its coordinates, and the log volume."""
        chart = self._chart_now(name, distribution, attached=False)
        value = chart.state(z)
        if is_blind is not None:
            blind = draw_scored_by_caller(lambda: draw(distribution, self.stage.shape))
            own = chart.standardise(blind)
            if name in self._following:
                own = torch.where(chart.is_fixed, torch.randn_like(own), own)
            value = tree_where(is_blind, blind, value)
            z = tree_where(is_blind, own, z)
        log_volume = chart.log_volume(z)
        if name in self._following:  # A number of z that has no effect counts as a standard normal.
            log_volume = log_volume - 0.5 * z.where(chart.is_fixed, 0.0).square().sum(-1)
        return value, z, log_volume

    def _chart(self, name: str, distribution: Distribution) -> Tensor | None:
        """In the pilot run, a site that has a chart is at its centre."""
        site = self._joint.spec.sites[name]
        if not site.parents.isdisjoint([*self.charts, *self._following, RAW_DRAW]):
            self._following.add(name)
        if not has_chart(distribution) or (
            name in self._following and not is_location_scale(distribution)
        ):
            return None
        chart = self.charts[name] = Standardisation(distribution, self.stage.shape)
        return chart.state(torch.zeros(*self.stage.shape, chart.size))

    def _chart_now(self, name: str, distribution: Distribution, attached: bool) -> Standardisation:
        if name in self._following:
            return Standardisation(distribution, self.stage.shape, attached)
        return self.charts[name]


def has_chart(distribution: Distribution) -> bool:
    """Whether a law has coordinates of its own."""
    return bijection_to_support(distribution) is not None and not has_point_mass(distribution)


def _total(terms: list[Tensor]) -> Tensor:
    return sum(terms[1:], terms[0])
