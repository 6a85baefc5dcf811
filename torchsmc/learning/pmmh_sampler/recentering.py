"""How the series' own parameters follow the others, so that a move can carry them along.

A shared parameter may trade off against all the series' levels at once. The spread of a hierarchy
holds its series the tighter the smaller it is. Neither gets far while the series stand still.
"""

from typing import NamedTuple

import torch
from torch import Tensor

_CORRELATION_TIME = 5  # Roughly, of a series' own parameters.


class Ridge(NamedTuple):
    """A map that goes with a step of the other parameters, which lead. Its opposite undoes it.

    Attributes:
        slopes: How far the series' coordinates move, `(series, own, leaders)`.
        stretches: How fast the log of the series' spread about their mean grows, `(own, leaders)`.
    """

    slopes: Tensor
    stretches: Tensor

    @classmethod
    def of(cls, points: Tensor, places: dict[str, Tensor]) -> "Ridge":
        """That which a sample shows. `places` are those of a `Split`.

        The less the data say of each series, the nearer this comes to a non-centred hierarchy.
        What the series have in common is fitted apart from how each differs, being better known.
        """
        leaders, own = points[:, places["shared"][0]], points[:, places["own"]]
        centres, spreads = own.mean(1, keepdim=True), own.std(1, keepdim=True)
        differences = (own - centres) / spreads * spreads.median(0).values
        slopes = _regression(centres, leaders) + _regression(differences, leaders)
        return cls(slopes, _regression(spreads.log(), leaders)[0])

    def carried(self, own: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
        """Where `(chains, series, own)` goes with a step of the leaders, and the log Jacobian."""
        growth = step @ self.stretches.T
        shift = torch.einsum("sod,cd->cso", self.slopes, step)
        moved = _stretched(_stretched(own, growth / 2) + shift, growth / 2)
        return moved, (own.shape[1] - 1) * growth.sum(1, keepdim=True)


def _stretched(own: Tensor, growth: Tensor) -> Tensor:
    return own + growth.expm1()[:, None] * (own - own.mean(1, keepdim=True))


def _regression(followers: Tensor, leaders: Tensor) -> Tensor:
    """Of `(count, blocks, k)` on `(count, d)`, less what chance explains: `(blocks, k, d)`."""
    followers = followers - followers.mean(0)
    leaders = (leaders - leaders.mean(0)).nan_to_num(0, 0, 0)
    size = min(len(leaders) / _CORRELATION_TIME, len(leaders.unique(dim=0)))
    freedom = size - leaders.shape[1] - 1
    if freedom <= 0:  # Any followers would fit.
        return followers.new_zeros(*followers.shape[1:], leaders.shape[1])
    scales = leaders.std(0).clamp(min=1e-12)
    inverse = torch.linalg.pinv(leaders / scales, rtol=1e-3)
    slopes = torch.einsum("dn,nsk->skd", inverse, followers) / scales
    fitted = torch.einsum("skd,nd->nsk", slopes, leaders)
    explained = (fitted.var(0) / followers.var(0)).nanmean(0)
    by_chance = (1 - explained) * leaders.shape[1] / freedom
    trust = (1 - by_chance / explained).clamp(0, 1)
    return (slopes * trust[:, None]).nan_to_num(0, 0, 0)
