"""Failures that show only over many steps, and the test that finds them."""

from typing import NamedTuple

from torch import Tensor


class Symptom(NamedTuple):
    """A failure that no single step shows. It is a key among a step's check values.

    Its value, `(*batch, k)`, is the step's evidence of it in each of k coordinates: positive for,
    and negative against.

    Attributes:
        name: Its kind, in a log of the warnings that have been given.
        message: The warning, with `{t}` for the step at which it was found.
        is_degeneracy: Whether the warning is a `DegeneracyWarning`, and not a `UserWarning`.
        threshold: The evidence that some stretch of steps must add up to, in one coordinate.
    """

    name: str
    message: str
    is_degeneracy: bool = False
    threshold: float = 0.0


class SymptomMonitor:
    """Runs a CUSUM test (Page, 1954) on the evidence of each symptom.

    A filter keeps its monitor between calls, so the test follows a series that is given in pieces.
    """

    def __init__(self) -> None:
        self._next_step = 0
        self._sums: dict[Symptom, Tensor] = {}

    def add(self, t: int, evidence: dict[Symptom, Tensor]) -> dict[Symptom, Tensor]:
        """Add the evidence of the steps from `t` on, and return alarms, `(steps, *batch)`."""
        before = self._sums if t == self._next_step else {}
        self._sums, alarms = {}, {}
        for symptom, values in evidence.items():
            totals = values.cumsum(0)
            if symptom in before and before[symptom].shape == totals.shape[1:]:
                totals = totals + before[symptom].to(totals)
            sums = totals - totals.cummin(0).values.clamp(max=0)
            self._sums[symptom], self._next_step = sums[-1].clone(), t + len(values)
            alarms[symptom] = sums.amax(-1) > symptom.threshold
        return alarms
