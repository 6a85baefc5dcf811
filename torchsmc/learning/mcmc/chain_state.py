"""Chains of PMMH between two draws."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Protocol

from torch import Tensor

from ...tensors.pytree import State
from ..problem import Problem


class Moves(Protocol):
    """A tuned way to move chains. It is the same for them all, and holds nothing of any one."""

    def draws(self, problem: Problem, walkers: "Walkers") -> Iterator["Walkers"]:
        """The chains after each further draw, without end."""


@dataclass(frozen=True, eq=False)
class Walkers:
    """All that chains need to go on, but for the problem and a random stream. It can be pickled.

    After warm-up they are independent. Every tensor here has the chains as its first dimension.

    Attributes:
        points: Where they are, in the unconstrained space.
        estimates: The log-likelihood of each series there, `(chains, series)`. To keep these until
            a proposal is accepted is what makes the chains exact.
        log_prior: At the points.
        accepted: How many proposals each has accepted since warm-up, at most one for a draw.
        moves: What warm-up has tuned.
        turn: How many draws have been made since warm-up.
        path: The states of each series, `(chains, T, *batch, *event)`, if the moves need them.
    """

    points: Tensor
    estimates: Tensor
    log_prior: Tensor
    accepted: Tensor
    moves: Moves
    turn: int = 0
    path: State = None

    @property
    def log_likelihood(self) -> Tensor:
        """The estimate for all the data, `(chains,)`."""
        return self.estimates.sum(-1)

    @property
    def acceptance_rate(self) -> Tensor:
        """Since warm-up, `(chains,)`."""
        return self.accepted / max(self.turn, 1)

    def draws(self, problem: Problem) -> Iterator["Walkers"]:
        """The chains after each further draw, without end. Take them inside `sampling`."""
        return self.moves.draws(problem, self)

    def restarted(self, moves: Moves) -> "Walkers":
        """The same chains at the end of warm-up, with nothing counted yet."""
        return replace(self, accepted=self.accepted * 0, moves=moves, turn=0)
