"""What the samplers return."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..data.columns import ColumnLabels
from ..results.sample import WeightedSample
from ..tensors.checks import import_optional
from ..tensors.pytree import State, tree_map, tree_stack
from .checkpoint import ChainsBookmark, CloudBookmark
from .mcmc import convergence

if TYPE_CHECKING:
    from xarray import DataTree


@dataclass(frozen=True, eq=False, kw_only=True)
class Chains:
    """Draws from MCMC, after warm-up.

    Attributes:
        samples: By parameter, `(chains, draws, *shape)`.
        acceptance_rate: `(chains,)`.
        log_likelihood: From `pmmh`, the estimate at each draw, `(chains, draws)`.
        states: From `particle_gibbs`, the paths, `(chains, draws, T, *batch, *event)`.
        columns: The labels of the data, by which `forecast` and `smooth` read theirs.
        interrupted: Whether Ctrl-C ended them short of the draws that were asked for.
        bookmark: What `resume=` goes on from. Its contents are not public.
    """

    samples: dict[str, Tensor]
    acceptance_rate: Tensor
    log_likelihood: Tensor | None = None
    states: State = None
    columns: ColumnLabels | None = None
    interrupted: bool = False
    bookmark: ChainsBookmark | None = None

    @property
    def r_hat(self) -> dict[str, Tensor]:
        """By parameter, the rank-normalised split R-hat. Chains that have mixed give about 1."""
        return tree_map(convergence.r_hat, self.samples)

    @property
    def effective_size(self) -> dict[str, Tensor]:
        """By parameter, how many independent draws all the chains are worth."""
        return tree_map(convergence.effective_size, self.samples)

    def to_arviz(self) -> "DataTree":
        """The draws of the parameters, for ArviZ."""
        return _to_arviz(self.samples)

    def __repr__(self) -> str:
        chains, draws = next(iter(self.samples.values())).shape[:2]
        flat = tree_map(lambda x: x.flatten(0, 1), self.samples)
        head = f"Chains: {chains} x {draws} draws, acceptance {self.acceptance_rate.mean():.2f}"
        columns = {
            "mean": tree_map(lambda x: x.mean(0), flat),
            "sd": tree_map(lambda x: x.std(0), flat),
            "R-hat": tree_map(lambda x: x.round(decimals=2), self.r_hat),
            "effective size": tree_map(Tensor.round, self.effective_size),
        }
        return table(head, columns)


@dataclass(frozen=True, eq=False, kw_only=True)
class SMC2Result:
    """The posterior after each observation.

    Attributes:
        posteriors: For each t, a weighted sample of the parameters given y_0, ..., y_t.
        log_evidence_increments: log p(y_t | y_0, ..., y_{t-1}), `(T,)`.
        acceptance_rates: That of each rejuvenation, by the step at which it was made.
        columns: As for `Chains`.
        interrupted: Whether Ctrl-C ended it before the last row of `y`.
        bookmark: What `resume=` goes on from, the filters among it. Its contents are not public.
    """

    posteriors: list[WeightedSample]
    log_evidence_increments: Tensor
    acceptance_rates: dict[int, float]
    columns: ColumnLabels | None = None
    interrupted: bool = False
    bookmark: CloudBookmark | None = None

    @property
    def posterior(self) -> WeightedSample:
        """The parameters given all of y."""
        return self.posteriors[-1]

    @property
    def log_evidence(self) -> Tensor:
        """log p(y), with the parameters integrated out."""
        return self.log_evidence_increments.sum()

    @property
    def mean(self) -> dict[str, Tensor]:
        """The posterior mean as the data arrive: by parameter, `(T, *shape)`."""
        return tree_stack([posterior.mean for posterior in self.posteriors])

    @property
    def variance(self) -> dict[str, Tensor]:
        """The posterior variance as the data arrive: by parameter, `(T, *shape)`."""
        return tree_stack([posterior.variance for posterior in self.posteriors])

    @property
    def ess(self) -> Tensor:
        """The effective number of parameter particles, `(T,)`."""
        return torch.stack([posterior.ess for posterior in self.posteriors])

    def to_arviz(self, *, seed: int | None = None) -> "DataTree":
        """Equally weighted draws from the last posterior, as one chain, for ArviZ."""
        draws = self.posterior.sample(len(self.posterior.log_weights), seed=seed)
        return _to_arviz(tree_map(lambda x: x[None], draws))

    def __repr__(self) -> str:
        head = f"SMC2Result: {len(self.posteriors)} steps, log evidence {self.log_evidence:.3f}"
        spreads = tree_map(Tensor.sqrt, self.posterior.variance)
        return table(head, {"mean": self.posterior.mean, "sd": spreads})


def _to_arviz(samples: dict[str, Tensor]) -> "DataTree":
    arviz = import_optional("arviz", "arviz")
    arrays = tree_map(lambda x: x.cpu().numpy(), samples)
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(posterior=arrays)
    return arviz.from_dict({"posterior": arrays})


def table(head: str, columns: dict[str, dict[str, Tensor]]) -> str:
    """A line for each parameter, with its first few numbers in each of the columns."""

    def line(name: str) -> str:
        shown = ((label, values[name].flatten()[:6].tolist()) for label, values in columns.items())
        cells = (" ".join([label, *(f"{x:.4g}" for x in numbers)]) for label, numbers in shown)
        return f"  {name:<11} {', '.join(cells)}"

    return "\n".join([head, *map(line, next(iter(columns.values())))])
