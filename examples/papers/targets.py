"""The model of the dimension study."""

from typing import Any

import torch

from torchsmc import StateSpaceModel, Step
from torchsmc.models import LinearGaussian


def stacked_targets(dimension: int, sensor_variance: float = 4.0) -> LinearGaussian:
    """Independent pairs of position and velocity, whose positions are seen through noise."""

    def repeated(block: list[list[float]]) -> torch.Tensor:
        return torch.block_diag(*[torch.tensor(block)] * (dimension // 2))

    noise = 25 * repeated([[1 / 3, 1 / 2], [1 / 2, 1]])
    return LinearGaussian(
        repeated([[1.0, 1], [0, 1]]), noise, repeated([[1.0, 0]]), sensor_variance
    )


class WithoutProposal(StateSpaceModel):
    """A model without its proposal, so that no filter has an advantage over the others."""

    def __init__(self, model: StateSpaceModel) -> None:
        super().__init__()
        self.model = model

    def initial(self) -> Any:
        return self.model.initial()

    def transition(self, x: torch.Tensor, step: Step) -> Any:
        return self.model.transition(x, step)

    def likelihood(self, x: torch.Tensor, step: Step) -> Any:
        return self.model.likelihood(x, step)
