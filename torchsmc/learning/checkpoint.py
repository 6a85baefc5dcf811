"""What a result keeps so that `resume=` can go on from it. It holds no model, so it pickles."""

from collections.abc import Iterator
from dataclasses import Field, dataclass
from typing import ClassVar, Protocol, Self

import torch
from torch import Tensor

from ..results.state import FilterState
from ..tensors.rng_streams import Stream
from .fingerprint import Fingerprint
from .problem import Problem


class ChainState(Protocol):
    """Warmed-up chains: a dataclass, in whose tensors and dicts of them the chains come first."""

    __dataclass_fields__: ClassVar[dict[str, Field[object]]]

    @property
    def points(self) -> Tensor:
        """Where they are, `(chains, d)`."""

    @property
    def acceptance_rate(self) -> Tensor:
        """Since warm-up, `(chains,)`."""

    def draws(self, problem: Problem) -> Iterator[Self]:
        """The chains after each further draw, without end."""


@dataclass(frozen=True, eq=False, kw_only=True)
class ChainsBookmark:
    """Where chains stand after their last draw.

    Attributes:
        sampler: The name of the function that drew them.
        fingerprint: Of its problem.
        num_particles: Those of its filter.
        states: The chains of each rank.
        streams: The random numbers of each rank.
    """

    sampler: str
    fingerprint: Fingerprint
    num_particles: int
    states: list[ChainState]
    streams: list[Stream]

    @property
    def points(self) -> Tensor:
        """Where all the chains are."""
        return torch.cat([state.points for state in self.states])


@dataclass(frozen=True, eq=False, kw_only=True)
class CloudBookmark:
    """Where SMC^2 stands after an observation.

    Attributes:
        fingerprint: Of the data up to there.
        points: The parameter particles, `(M, d)`.
        log_weights: Theirs, `(M,)`.
        log_likelihoods: The estimates of their filters, `(M,)`.
        share: The points whose filters this rank held.
        filters: The state of those, with them as its first batch dimension.
        stream: That rank's random numbers.
        collapsed: The first step at which the weight fell on a few points, if it has.
    """

    sampler = "smc2"

    fingerprint: Fingerprint
    points: Tensor
    log_weights: Tensor
    log_likelihoods: Tensor
    share: slice
    filters: FilterState
    stream: Stream
    collapsed: int | None
