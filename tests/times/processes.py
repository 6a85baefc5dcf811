"""An Ornstein-Uhlenbeck process in a ragged panel, with its exact answers."""

import math

import torch
from torch.distributions import Normal

from torchsmc import TimeSeries
from torchsmc.models import GaussianTransitionModel

NOISE = 0.8
TIMES = [[0.5, 0.7, 0.7, 2.0, 2.3], [0.0, 1.1], [0.9, 1.0, 1.8, 1.8]]
READINGS = [[0.3, 0.9, 0.2, math.nan, -0.6], [-0.8, 0.4], [1.1, 0.5, -0.2, 0.6]]


def panel(max_dt=None, start=0.0):
    """The units differ in length and in gaps. Two have a tie, and one a reading at the start."""
    return TimeSeries([torch.tensor(y) for y in READINGS], TIMES, start=start, max_dt=max_dt)


def coefficients(rate, dt, is_euler):
    """Return the factor and the variance of a step of dX = -rate X dt + dW."""
    if is_euler:
        return 1 - rate * dt, dt
    return (-rate * dt).exp(), -(-2 * rate * dt).expm1() / (2 * rate)


class OrnsteinUhlenbeck(GaussianTransitionModel):
    """With Euler's step, the answer depends on how each gap is cut. `rate` may be a batch."""

    def __init__(self, rate, is_euler=True):
        super().__init__()
        self.rate, self.is_euler = rate, is_euler

    def initial(self):
        return Normal(torch.full_like(self.rate, 0.5), 1.0)

    def transition(self, x, step):
        factor, variance = coefficients(self.rate, step.dt, self.is_euler)
        return Normal(factor * x, variance.sqrt())

    def observation(self, step):
        return 1.0, NOISE**2


def kalman(rate, max_dt=None, is_euler=True, start=0.0):
    """Return the log-likelihoods, and the filtered and smoothed means, `(T, units)`."""
    units = [
        _unit(rate, *unit, max_dt, is_euler, start) for unit in zip(TIMES, READINGS, strict=True)
    ]
    totals, *means = zip(*units, strict=True)
    padded = (torch.nn.utils.rnn.pad_sequence(x, padding_value=math.nan).detach() for x in means)
    return torch.stack(totals), *padded


def _unit(rate, times, readings, max_dt, is_euler, start):
    mean, variance, total = torch.tensor(0.5), torch.tensor(1.0), 0.0
    now, steps = times[0] if start is None else start, []
    for time, y in zip(times, readings, strict=True):
        count = math.ceil((time - now) / max_dt - 1e-9) if max_dt else int(time > now)
        whole = 1.0
        for _ in range(count):
            factor, noise = coefficients(rate, (time - now) / count, is_euler)
            mean, variance, whole = factor * mean, factor**2 * variance + noise, whole * factor
        now, predicted = time, (mean, variance)
        if not math.isnan(y):
            total = total + Normal(mean, (variance + NOISE**2).sqrt()).log_prob(torch.tensor(y))
            gain = variance / (variance + NOISE**2)
            mean, variance = mean + gain * (y - mean), (1 - gain) * variance
        steps.append((mean, variance, whole, *predicted))
    smoothed = [mean]
    for (mean, variance, *_), later in zip(steps[-2::-1], steps[:0:-1], strict=True):
        factor, predicted_mean, predicted_variance = later[2:]
        smoothed.append(
            mean + variance * factor / predicted_variance * (smoothed[-1] - predicted_mean)
        )
    return total, torch.stack([step[0] for step in steps]), torch.stack(smoothed[::-1])
