"""Keeps the log-likelihood of a run, and what went wrong in it."""

from typing import Any

import torch
from torch import Tensor

from .._core.bound import Witnesses, nan_error
from .._core.checks import warn
from .._core.private import has_values
from .._core.tree import pad_right, tree_map
from .._core.weights import NEG_INF
from ..errors import DegeneracyWarning, ModelError

_VANISHED, _COLLAPSED, _UNBOUNDED = " vanished", " collapsed", " unbounded"
_ESTIMATES = ("mean", "variance", "quantiles", "expectations")


class Ledger:
    """Turns the reports of steps into a running total, and their faults into flags.

    On a CPU the flags are read at once. On an accelerator they wait for `close`.

    Args:
        total: The log-likelihood so far, of shape `batch`.
        num_particles: N.
        strict: If false, a NaN only makes its batch member impossible, and nothing is said.
    """

    def __init__(self, total: Tensor, num_particles: int, strict: bool = True) -> None:
        self.total, self.num_particles, self.strict = total, num_particles, strict
        self._unread: list[tuple[int, list[str], Tensor]] = []
        self._first: dict[str, int] = {}

    def settle(self, t: int, reports: dict[str, Any]) -> dict[str, Any]:
        """Take in the stacked reports of the steps from `t`; return them as users see them."""
        increments, witnesses = reports.pop("increment"), reports.pop("witnesses")
        faults = {method: witness.isnan() for method, witness in witnesses.items()}
        faults[_UNBOUNDED] = ~(increments < torch.inf)
        ended = increments == NEG_INF
        if not self.strict:
            ended = ended | torch.stack(list(faults.values())).any(0)
        over = torch.cat([(self.total == NEG_INF)[None], ended]).cumsum(0) > 0
        dead_before, dead = over[:-1], over[1:]

        increments = torch.where(dead, NEG_INF, increments.to(self.total.dtype))
        # One sum from left to right, so that how the series is split does not change the rounding.
        self.total = torch.cat([self.total[None], increments]).cumsum(0)[-1]
        if self.strict:
            faults[_VANISHED] = dead
            if "ess" in reports and self.num_particles >= 20:
                faults[_COLLAPSED] = reports["ess"] < 1.001
            flags = torch.stack(list(faults.values()), 1) & ~dead_before[:, None]
            self._unread.append((t, list(faults), flags.reshape(*flags.shape[:2], -1).any(-1)))
            if flags.is_cpu:
                self._read()
        return _masked(reports, dead) | {"increment": increments}

    def blame(self, t: int, witnesses: Witnesses) -> None:
        """Raise for the first NaN so far, if there is one, up to the unfinished step `t`."""
        self._read()
        for method, witness in witnesses.items():
            if self.strict and has_values(witness) and witness.isnan().any():
                raise nan_error(method, t)

    def close(self) -> None:
        """Raise for the first NaN, or give one warning if the sample degenerated."""
        self._read()
        if _VANISHED in self._first:
            dead, members = int((self.total == NEG_INF).sum()), self.total.numel()
            who = f" in {dead} of {members} batch members, first" if members > 1 else ""
            warn(
                f"every weight is zero{who} at step {self._first[_VANISHED]}: no particle can "
                "explain that observation. The log-likelihood is -inf, and the moments are NaN "
                "from there on.",
                DegeneracyWarning,
            )
        elif _COLLAPSED in self._first:
            warn(
                f"the sample collapsed to one particle at step {self._first[_COLLAPSED]}, so the "
                "estimates there are unreliable. Look for an outlier, or use more particles or a "
                "better proposal.",
                DegeneracyWarning,
            )

    def _read(self) -> None:
        unread, self._unread = self._unread, []
        for first, names, flags in unread:
            for row, column in flags.nonzero().tolist() if has_values(flags) else ():
                name, t = names[column], first + row
                if name == _UNBOUNDED:
                    raise ModelError(
                        f"a weight is infinite at step {t}: likelihood or transition gave an "
                        "infinite density, or proposal gave zero density to its own draw"
                    )
                if name not in (_VANISHED, _COLLAPSED):
                    raise nan_error(name, t)
                self._first.setdefault(name, t)


def _masked(reports: dict[str, Any], dead: Tensor) -> dict[str, Any]:
    """A dead member's particles run on, to keep the shapes. Their numbers mean nothing."""
    if not reports or (dead.is_cpu and has_values(dead) and not dead.any()):
        return reports

    def fill(name: str, value: float, mask: Tensor) -> None:
        if name in reports:
            reports[name] = tree_map(
                lambda x: torch.where(pad_right(mask, x.dim()), value, x), reports[name]
            )

    for name in _ESTIMATES:
        fill(name, torch.nan, dead[:, None] if name == "quantiles" else dead)
    fill("ess", 0.0, dead)
    fill("log_weights", NEG_INF, dead[:, None])
    return reports
