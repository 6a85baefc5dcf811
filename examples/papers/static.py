"""Table I of the 2017 paper: x ~ N(0, 10) seen as y ~ N(x, 3), with the prior as proposal."""

import matplotlib.pyplot as plt
import torch
from torch import Tensor
from torch.distributions import Normal

from examples.options import Options
from examples.papers.measure import Figure, average, draw, show
from torchsmc import importance_resample

PRIOR_SD, NOISE_SD, FLOOR = 10**0.5, 3**0.5, 30 / 13


def estimates(y: Tensor, size: int) -> dict[str, Tensor]:
    prior = Normal(torch.zeros_like(y), PRIOR_SD)

    def log_likelihood(x: Tensor) -> Tensor:
        return Normal(x, NOISE_SD).log_prob(y)

    def sample(resampler: str | None, candidates: int = size):
        def target(x: Tensor) -> Tensor:
            return prior.log_prob(x) + log_likelihood(x)

        return importance_resample(target, prior, size, candidates, resampler=resampler)

    # SIR-w weights the dependent draws as I-SIR-w would, with N rows of N - 1 extra draws.
    dependent = sample("multinomial").particles
    others = log_likelihood(prior.sample((size - 1, size))).logsumexp(0)
    log_weights = -(-torch.logaddexp(log_likelihood(dependent)[:, None], others)).logsumexp(1)
    return {
        "SIR": dependent.mean(0),
        "SIR-w": (log_weights.softmax(0) * dependent).sum(0),
        "IS": sample(None).mean,
        "I-SIR": sample("independent").mean,
        "SIR from N²": sample("multinomial", size**2).mean,
        "I-SIR-w": sample("independent_weighted").mean,
    }


def rmse(errors: Tensor) -> Figure:
    """The posterior variance is known, so only the distance to the posterior mean is simulated."""
    excess = average(errors.double().square())
    root = (FLOOR + excess.value) ** 0.5
    return Figure(root, excess.error / (2 * root))


options, rows = Options(__doc__), {}
runs = options.pick(20, 10_000)
y = Normal(0.0, 13**0.5).sample((runs,))
for size in options.pick((5, 10), (20, 40, 60, 80, 100)):
    parts = [estimates(part, size) for part in y.split(500)]
    rows[size] = {key: rmse(torch.cat([p[key] for p in parts]) - y * 10 / 13) for key in parts[0]}
show("N", rows)

figure, ax = plt.subplots(figsize=(6, 3.6), layout="constrained")
ax.axhline(FLOOR**0.5, color="0.5", linestyle=":", label="exact posterior mean")
draw(ax, rows, xlabel="N", ylabel="RMSE")
options.save(figure, "static")
