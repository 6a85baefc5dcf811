"""The exact answers of a row, by the forward and backward recursions on a grid.

The solver reads only a row's laws, and calls nothing in torchsmc. The grid is fine enough for the
trapezoid rule to be good to about four decimals. Tensors have the shape
`(old node, new node, parameter value, *series_shape)`, or a trailing part of it.
"""

import itertools
from functools import cache, cached_property

import pyro
import torch
from pyro.distributions import Delta, Normal

from tests.conformance.base import PRIOR, STEPS, THETA

GRID = torch.linspace(-5.0, 8.0, 66, dtype=torch.float64)
THETAS = torch.linspace(-2.0, 2.6, 47, dtype=torch.float64)


def _nodes(law, like):
    """Return the nodes of a quadrature rule over the support of `law`, and their log widths."""
    if law.has_enumerate_support:
        points = law.enumerate_support(expand=False).flatten()
        log_widths = torch.zeros(len(points), dtype=GRID.dtype)
    elif law.support is torch.distributions.constraints.positive:
        points = (GRID / 3).exp()
        log_widths = (points * (GRID[1] - GRID[0]) / 3).log()
    else:
        points, log_widths = GRID, (GRID[1] - GRID[0]).log().expand_as(GRID)
    shape = (-1, *[1] * like.dim())
    return points.view(shape), log_widths.view(shape)


def _kernel(law, old, theta):
    """Return the nodes of a step, and the log probability of reaching each from each old node."""
    if not isinstance(law, Delta):
        new, log_widths = _nodes(law, theta)
        return new, law.log_prob(new) + log_widths
    count = 1 if old is None else len(old)
    new = (law.v + 0 * theta).reshape(count, *theta.shape)
    return new, torch.eye(count, dtype=GRID.dtype).log().view(count, count, *[1] * theta.dim())


def _blurred(log_density, readings, bandwidth):
    """Return the log density of readings to which Gaussian noise has been added.

    The offsets are whole numbers, so the sum is exact for counts. For other readings it is the
    trapezoid rule, which needs a bandwidth of about 1.
    """
    terms = []
    for offset in itertools.product(range(-4, 5), repeat=readings.shape[-1]):
        offset = torch.tensor(offset, dtype=GRID.dtype)
        log_kernel = Normal(0.0, bandwidth).log_prob(offset).sum()
        terms.append(log_density(readings + offset) + log_kernel)
    return torch.stack(terms).logsumexp(0)


class Solution:
    """A row's answers at some values of the parameter. Each has `(values, *series_shape)` last.

    Args:
        bandwidth: The scale of Gaussian noise to add to each reading, as `ABCFilter` does.
        powers: The powers to raise the sensor's term at each step, and then the factors, to.
    """

    def __init__(self, row, theta, bandwidth=None, powers=(1,) * (STEPS + 1)):
        theta = theta.view(-1, *[1] * len(row.series_shape))
        model = row(theta)
        readings = model.seen_readings().double()
        batch = (len(theta), *row.series_shape)
        self.nodes, self.log_kernels = [], []
        old = None
        with pyro.validation_enabled(False):
            for t in range(STEPS + 1):
                step = model.true_step(t)
                law = model.true_start() if old is None else model.true_move(old, step)
                new, log_kernel = _kernel(law, old, theta)
                if t and step.rests is not None:
                    stays = torch.eye(len(new)).log().view(len(new), -1, *[1] * theta.dim())
                    log_kernel = torch.where(step.rests, stays, log_kernel)
                if t < STEPS:
                    log_kernel = log_kernel + powers[-1] * model.log_factor(old, new, step)
                if t < STEPS and t not in row.masked_steps:
                    log_sensor = self._log_sensor(model, old, new, step, readings[t], bandwidth)
                    log_kernel = log_kernel + powers[t] * log_sensor
                self.nodes.append(new)
                self.log_kernels.append(log_kernel.expand(len(old) if t else 1, len(new), *batch))
                old = new[:, None]

    @staticmethod
    def _log_sensor(model, old, new, step, readings, bandwidth):
        def log_density(values):
            return model.log_sensor(old, new, step, values)

        return _blurred(log_density, readings, bandwidth) if bandwidth else log_density(readings)

    @cached_property
    def _forward(self):
        """The log of the unnormalised filter at each step, and at the step after the last."""
        messages = [self.log_kernels[0][0]]
        for log_kernel in self.log_kernels[1:]:
            messages.append((messages[-1][:, None] + log_kernel).logsumexp(0))
        return messages

    def _means(self, log_weights, power=1):
        pairs = zip(log_weights, self.nodes, strict=False)
        return torch.stack([(log_w.softmax(0) * x**power).sum(0) for log_w, x in pairs])

    @property
    def log_likelihood(self):
        return self._forward[STEPS - 1].logsumexp(0)

    @property
    def filtered(self):
        return self._means(self._forward[:STEPS])

    @property
    def filtered_sd(self):
        return (self._means(self._forward[:STEPS], 2) - self.filtered**2).clamp(min=0).sqrt()

    @property
    def forecast(self):
        return self._means(self._forward)[STEPS]

    @property
    def smoothed(self):
        backward = [torch.zeros_like(self._forward[STEPS - 1])]
        for log_kernel in reversed(self.log_kernels[1:STEPS]):
            backward.insert(0, (log_kernel + backward[0]).logsumexp(1))
        return self._means([a + b for a, b in zip(self._forward, backward, strict=False)])


class Answers:
    """A row's exact answers: at `THETA`, and under the posterior that `PRIOR` gives."""

    def __init__(self, row, **changes):
        self.row, self.changes = row, changes
        near = self.at(THETA + torch.tensor([0.0, -0.01, 0.01], dtype=GRID.dtype))
        centre, below, above = near.log_likelihood
        self.log_likelihood = centre
        self.gradient = (above - below).sum() / 0.02
        self.information = (2 * centre - above - below).sum() / 0.01**2
        self.filtered = self._blanked(near.filtered[:, 0])
        self.filtered_sd = self._blanked(near.filtered_sd[:, 0])
        self.smoothed = self._blanked(near.smoothed[:, 0])
        self.last, self.forecast = near.filtered[-1, 0], near.forecast[0]

    def _blanked(self, by_step):
        return by_step if self.row.ended is None else by_step.masked_fill(self.row.ended, torch.nan)

    def at(self, theta):
        return Solution(self.row, theta.double(), **self.changes)

    def log_likelihood_at(self, theta):
        """Return the log-likelihood of all the series together, at each value."""
        return self.at(theta.cpu()).log_likelihood.reshape(len(theta), -1).sum(1)

    @cached_property
    def _curve(self):
        return self.log_likelihood_at(THETAS)

    @cached_property
    def _log_joint(self):
        return self._curve + PRIOR.log_prob(THETAS) + (THETAS[1] - THETAS[0]).log()

    @property
    def log_evidence(self):
        return self._log_joint.logsumexp(0)

    @property
    def posterior_mean(self):
        return self._log_joint.softmax(0) @ THETAS

    @property
    def posterior_sd(self):
        return (self._log_joint.softmax(0) @ (THETAS - self.posterior_mean) ** 2).sqrt()

    @cached_property
    def posterior_smoothed(self):
        """The smoothed means, with the parameter integrated out."""
        return self._blanked(self.at(THETAS).smoothed.movedim(1, -1) @ self._log_joint.softmax(0))

    @property
    def maximiser(self):
        """The maximum likelihood estimate, from a parabola through the best three values."""
        best = int(self._curve.argmax())
        below, centre, above = self._curve[best - 1 : best + 2]
        shift = (above - below) / (2 * (2 * centre - above - below))
        return THETAS[best] + shift * (THETAS[1] - THETAS[0])

    def draw_posterior(self, count):
        cells = torch.multinomial(self._log_joint.softmax(0), count, replacement=True)
        return (THETAS[cells] + (torch.rand(count) - 0.5) * (THETAS[1] - THETAS[0])).float()


@cache
def answers(row, bandwidth=None):
    return Answers(row, bandwidth=bandwidth)
