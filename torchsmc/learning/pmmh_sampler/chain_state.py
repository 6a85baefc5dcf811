"""The state of a batch of PMMH chains between two draws."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Protocol

import torch
from torch import Tensor

from ...tensors.pytree import State
from .target import Target


class PMMHMoves(Protocol):
    """Tuned MCMC moves. They are the same for all the chains, and hold no chain's state."""

    def draws(self, target: Target, state: "PMMHState") -> Iterator["PMMHState"]:
        """Yield the state after each further draw, without end."""

    def to_dict(self) -> dict[str, Any]:
        """Return the moves as they are stored in a bookmark, with their `kind`."""


@dataclass(frozen=True, eq=False)
class PMMHState:
    """All that the chains need to continue, apart from the target and a random stream.

    After warm-up the chains are independent. Every tensor here has a row for each chain.

    Attributes:
        points: The unconstrained parameters, `(chains, d)`.
        estimates: The estimated log-likelihood of each series there, `(chains, series)`. PMMH is
            exact because these are kept until a proposal is accepted.
        log_prior: The log prior density at the points.
        num_accepted: The number of proposals accepted since warm-up, at most one for each draw.
        moves: The moves that warm-up has tuned.
        iteration: The number of draws since warm-up.
        paths: A path of each series, `(chains, T, *batch, *event)`, if the moves need one.
    """

    points: Tensor
    estimates: Tensor
    log_prior: Tensor
    num_accepted: Tensor
    moves: PMMHMoves
    iteration: int = 0
    paths: State | None = None

    @classmethod
    def at(cls, target: Target, points: Tensor, estimates: Tensor, moves: PMMHMoves) -> "PMMHState":
        """Return chains that start at `points`."""
        log_prior = target.log_prior(points).sum(-1)
        return cls(points, estimates, log_prior, torch.zeros_like(log_prior), moves)

    @property
    def log_likelihood(self) -> Tensor:
        """The estimated log-likelihood of all the data, `(chains,)`."""
        return self.estimates.sum(-1)

    @property
    def acceptance_rate(self) -> Tensor:
        """The acceptance rate since warm-up, `(chains,)`."""
        return self.num_accepted / max(self.iteration, 1)

    def draws(self, target: Target) -> Iterator["PMMHState"]:
        """Yield the state after each further draw, without end. The caller sets the stream."""
        return self.moves.draws(target, self)

    def restarted(self, moves: PMMHMoves) -> "PMMHState":
        """Return the same chains with new moves, and with their counts reset to zero."""
        return replace(self, num_accepted=self.num_accepted * 0, moves=moves, iteration=0)

    def reestimated(self, target: Target) -> "PMMHState":
        """Return the same chains with fresh likelihood estimates, wherever those are finite."""
        fresh = target.evaluate(self.points)[0]
        return replace(self, estimates=fresh.where(fresh.isfinite(), self.estimates))

    def to_dict(self) -> dict[str, Any]:
        """Return the state as it is stored in a bookmark."""
        return vars(self) | {"moves": self.moves.to_dict()}
