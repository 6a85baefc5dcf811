"""Rows that have times of their own, or that read more of the step than its index."""

import math

import torch

from tests.conformance.base import READINGS, STEPS, Plain
from tests.conformance.rows_states import GAUSSIAN_CHAIN
from torchsmc import TimeSeries

PLAIN_DATA = ("y", "arrange", "readings", "has_inputs", "series_shape", "masked_steps")


class IrregularTimes(Plain):
    """The chain in continuous time. Its steps compose exactly, however a gap is cut."""

    keeps = (*GAUSSIAN_CHAIN, *PLAIN_DATA, "transition", "likelihood", "true_move")
    has_times = True
    times = torch.tensor([0.0, 0.7, 2.3, 2.3, 3.5, 4.4])  # The last is the forecast's.
    max_dt = None

    def move(self, x, step):
        decay = 0.6**step.dt
        drift = decay * x + (1 - decay) / 0.4 * self.drift(0 * x, step)
        return self.dist.Normal(drift, self.noise() * ((1 - decay**2) / 0.64) ** 0.5)

    def true_step(self, t):
        step = super().true_step(t)
        gap = (self.times[t] - self.times[t - 1]).double()
        step.rests, step.dt = gap == 0, gap.where(gap > 0, 1.0)
        return step

    def y(self):
        return TimeSeries(super().y(), self.times[:STEPS], max_dt=self.max_dt)

    def future(self):
        return {"times": self.times[STEPS:]}


class Substeps(IrregularTimes):
    max_dt = 0.6

    def is_observed(self, step):
        return (step.time - self.times[step.t]).abs() < 0.01


class RaggedPanel(IrregularTimes):
    """The second unit has other times, and ends two rows early."""

    series_shape = (2,)
    times = torch.stack([IrregularTimes.times, torch.tensor([1.0, 2.4, 3.0, 3.0, 3.0, 4.2])], 1)
    ended = torch.arange(STEPS)[:, None] >= torch.tensor([5, 3])

    def readings(self):
        return READINGS.masked_fill(self.ended, math.nan)[..., None]

    def y(self):
        lengths = (~self.ended).sum(0)
        return TimeSeries(Plain.y(self), self.times[:STEPS], lengths=lengths, max_dt=self.max_dt)


class RaggedSubsteps(RaggedPanel, Substeps):
    pass


class PreviousReading(Plain):
    keeps = ("arrange", "y", "sensor", "observe", "likelihood", "masked_steps", "readings")

    def push(self, step):
        return 0.4 - 0.5 * step.previous_y

    def missing(self):
        return [2]


class InitialStep(Plain):
    keeps = ("first_state", "next_state", "transition", "start", "draw")
    has_inputs = True

    def true_start(self):
        return self.dist.Normal(1.1, 0.8)

    def initial(self, step):
        return self.dist.Normal(1.1 * step.inputs["seen"] + self.nudge, 0.8)
