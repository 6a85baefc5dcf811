"""The weights of the default gradient's two estimators, which a prepared filter keeps.

Measuring the weights takes most of that gradient's time, and they change slowly. Weights from
earlier calls are independent of this call's draws, so they add no bias either.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..tensors.side_table import SideTable

_FIRST_MEASUREMENTS = 4
_CALLS_PER_MEASUREMENT = 32
_EXTREME_WEIGHT = 1e-3  # A measured weight counts as no closer to 0 or 1 than this.

_NEGLIGIBLE_WEIGHT = 0.25
"""Leaving out an estimator of this weight raises the variance by a third, and halves the time."""


class KeptWeights:
    """A moving average of the pathwise gradient's measured weights, on the logit scale.

    Attributes:
        weights: For each leaf of autograd's graph, in the order in which they are found, the
            weights of its entries.
        needs_smoothed: Whether the smoothed gradient has a weight that matters, in any entry.
        needs_pathwise: The same for the pathwise gradient.
    """

    def __init__(self) -> None:
        self.weights: list[Tensor] = []
        self.needs_smoothed = self.needs_pathwise = True
        self._logits: list[Tensor] = []
        self._measurements = 0
        self._uses = 0

    def use(self) -> bool:
        """Count a call, and return whether it may use the weights, and not measure them."""
        self._uses += 1
        return self._measurements >= _FIRST_MEASUREMENTS and self._uses < _CALLS_PER_MEASUREMENT

    def fit(self, parameters: Sequence[Tensor]) -> bool:
        """Return whether there are weights for these leaves."""
        return [x.shape for x in self.weights] == [x.shape for x in parameters]

    def add(self, weights: Sequence[Tensor], unreached: Sequence[Tensor]) -> None:
        """Add a measurement. The smoothed gradient has no say in the `unreached` entries."""
        logits = [x.logit(_EXTREME_WEIGHT) for x in weights]
        if not self.fit(weights):
            self._logits, self._measurements = logits, 0
        self._measurements += 1
        self._uses = 0
        rate = 1 / min(self._measurements, _FIRST_MEASUREMENTS)
        self._logits = [old.lerp(new, rate) for old, new in zip(self._logits, logits, strict=True)]
        pairs = zip(self._logits, unreached, strict=True)
        self.weights = [x.sigmoid().masked_fill(mask, 1.0) for x, mask in pairs]
        entries = torch.cat([x.flatten().cpu() for x in self.weights])
        self.needs_pathwise = bool((entries > _NEGLIGIBLE_WEIGHT).any())
        self.needs_smoothed = bool((entries < 1 - _NEGLIGIBLE_WEIGHT).any())


KEPT_WEIGHTS = SideTable(KeptWeights)
"""The weights of each prepared run, under its `store`."""
