"""A linear model of several units, and what a block filter tends to on it."""

import torch
from torch.distributions import Independent, MultivariateNormal, Normal

import torchsmc

NAN = torch.nan
BLOCKS = [[3, 0], [1], [4, 2]]
SERIES = torch.tensor(
    [
        [0.3, -1.4, 0.2, 1.0, -0.6],
        [1.9, 0.1, -1.5, 0.4, 0.2],
        [0.4, -1.0, 0.3, -0.7, 1.3],
        [-0.8, 0.9, 1.1, 0.1, 0.5],
    ]
)


def with_gaps():
    """A unit, a block and a step are missing."""
    y = SERIES.clone()
    y[0, 3] = y[1, 1] = y[2] = NAN
    return y


class Ring(torchsmc.StateSpaceModel):
    """Each unit is pulled by the one before it. No two have the same noise."""

    def __init__(self, pull=0.5, slope=0.6, units=5, device="cpu"):
        super().__init__()
        self.pull, self.slope = pull, slope
        self.register_buffer("noise", torch.linspace(0.6, 1.2, units, device=device))

    def initial(self):
        return Independent(Normal(torch.zeros_like(self.noise), 1.0), 1)

    def transition(self, x, step):
        return Independent(Normal(self.slope * x + self.pull * x.roll(1, -1), self.noise), 1)

    def likelihood(self, x, step):
        return Independent(Normal(x, self.noise.flip(0)), 1)

    def in_the_limit(self, y, blocks):
        """Kalman's filter, cut between blocks: its means, variances and blocks' increments."""
        eye = torch.eye(len(self.noise))
        matrix = self.slope * eye + self.pull * eye.roll(1, 0)
        mean, covariance = eye[0] * 0, eye
        rows = []
        for t, row in enumerate(y):
            if t:
                mean = matrix @ mean
                covariance = matrix @ covariance @ matrix.T + self.noise.square().diag()
            increments = [torch.zeros(())] * len(blocks)
            if not row.isnan().all():
                covariance = covariance * sum(eye[b].sum(0).outer(eye[b].sum(0)) for b in blocks)
            for number, block in enumerate(blocks):
                if seen := [unit for unit in block if not row[unit].isnan()]:
                    spread = (covariance + self.noise.flip(0).square().diag())[seen][:, seen]
                    increments[number] = MultivariateNormal(mean[seen], spread).log_prob(row[seen])
                    gain = covariance[:, seen] @ spread.inverse()
                    mean = mean + gain @ (row[seen] - mean[seen])
                    covariance = covariance - gain @ covariance[seen]
            rows.append((mean, covariance.diag(), torch.stack(increments)))
        return [torch.stack(part) for part in zip(*rows, strict=True)]


class Counted(Ring):
    """The same as a simulator, with a dict for a state, and a count of its steps."""

    def initial(self):
        return {"level": super().initial(), "age": torch.zeros(2, len(self.noise), dtype=int)}

    def transition(self, x, step):
        return {"level": super().transition(x["level"], step).sample(), "age": x["age"] + 1}

    def likelihood(self, x, step):
        return super().likelihood(x["level"], step)
