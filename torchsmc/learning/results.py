"""The results of the samplers."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..data.columns import ColumnLabels
from ..results.sample import WeightedSample
from ..tensors.arrays import Inputs, Observations
from ..tensors.particles import tree_stack
from ..tensors.pytree import UserState, tree_map
from .arviz_export import to_arviz
from .bookmark import BookmarkField
from .entries import Units, entry_names
from .mcmc import convergence
from .problem import Build

if TYPE_CHECKING:
    from xarray import DataTree

_MAX_SHOWN = 6  # The entries of a parameter that a table prints.


@dataclass(frozen=True, eq=False, kw_only=True)
class Explained:
    """A result that keeps an account of what its algorithm decided.

    Attributes:
        units: The units' names, for each parameter that has an entry for each unit of a panel.
    """

    # A result that a release pickled without these reads the defaults.
    explanation: str | None = None
    units: Units | None = None

    def explain(self) -> str:
        """Return what was decided and why, with the argument that overrides each decision."""
        return self.explanation or (
            "This result has no record of what was decided: it was saved by an earlier release, "
            "or put together by hand."
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class Chains(Explained):
    """The draws of MCMC chains, after warm-up.

    Attributes:
        samples: The draws of each parameter, `(chains, draws, *shape)`.
        acceptance_rate: The acceptance rate of each chain, `(chains,)`.
        log_likelihood: From `pmmh`, the log-likelihood estimate at each draw, `(chains, draws)`.
        states: From `particle_gibbs`, the sampled paths, `(chains, draws, T, *batch, *event)`.
        columns: The column labels of the data. `forecast` and `smooth` match their data to these.
        interrupted: Whether Ctrl-C stopped the sampler before it had all the draws. After Ctrl-C in
            warm-up there are none, and the chains serve only to resume from.
        bookmark: The sampler's state, from which `resume=` continues. It is a versioned dict of
            tensors, numbers and strings. Its keys are not public.
    """

    samples: dict[str, Tensor]
    acceptance_rate: Tensor
    log_likelihood: Tensor | None = None
    states: UserState = None
    columns: ColumnLabels | None = None
    interrupted: bool = False
    bookmark: BookmarkField = BookmarkField()  # noqa: RUF009 (a descriptor)

    @property
    def r_hat(self) -> dict[str, Tensor]:
        """The R-hat of each parameter, as in ArviZ: near 1 if the chains mixed, NaN if constant."""
        return tree_map(convergence.r_hat, self.samples)

    @property
    def effective_size(self) -> dict[str, Tensor]:
        """The effective sample size of each parameter, over all the chains."""
        return tree_map(convergence.effective_size, self.samples)

    def to_arviz(
        self,
        build: Build | None = None,
        y: Observations | None = None,
        *,
        inputs: Inputs = None,
        seed: int | None = None,
        progress: bool | None = None,
    ) -> "DataTree":
        """Return the draws of the parameters in the form that ArviZ takes.

        Given the sampler's `build`, `y` and `inputs`, it runs a filter for each draw, and adds
        three groups: `observed_data`, `posterior_predictive` and `log_likelihood`. The last holds
        log p(y_t | y_0, ..., y_{t-1}). Rows of `y` with nothing observed are left out. If a
        batch of series have different such rows, their observations are listed along one dimension.
        """
        return to_arviz(self, self.samples, build, y, inputs, seed, progress)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"bookmark": self.bookmark}  # Reading it converts an old bookmark.

    def __repr__(self) -> str:
        chains, draws = next(iter(self.samples.values())).shape[:2]
        if not draws:
            return f"Chains: {chains} x 0 draws, interrupted in warm-up; continue with resume="
        flat = tree_map(lambda x: x.flatten(0, 1), self.samples)
        head = f"Chains: {chains} x {draws} draws, acceptance {self.acceptance_rate.mean():.2f}"
        columns = {
            "mean": tree_map(lambda x: x.mean(0), flat),
            "sd": tree_map(lambda x: x.std(0), flat),
            "R-hat": tree_map(lambda x: x.round(decimals=2), self.r_hat),
            "effective size": tree_map(Tensor.round, self.effective_size),
        }
        return format_table(head, columns, self.units)


@dataclass(frozen=True, eq=False, kw_only=True)
class SMC2Result(Explained):
    """The posterior of the parameters after each observation, from `smc2`.

    Attributes:
        posteriors: For each t, a weighted sample of the parameters given y_0, ..., y_t.
        log_evidence_increments: log p(y_t | y_0, ..., y_{t-1}), `(T,)`.
        log_evidence_error: The Monte Carlo standard error of `log_evidence`, estimated from this
            run. It is NaN if a release that had none saved the fit, or the one that it resumed.
        acceptance_rates: The acceptance rate of each rejuvenation, by the step at which it ran.
        columns: As for `Chains`.
        interrupted: Whether Ctrl-C stopped the sampler before the last row of `y`.
        bookmark: As for `Chains`. It includes the particles of the filters.
    """

    posteriors: list[WeightedSample]
    log_evidence_increments: Tensor
    log_evidence_error: float = math.nan
    acceptance_rates: dict[int, float]
    columns: ColumnLabels | None = None
    interrupted: bool = False
    bookmark: BookmarkField = BookmarkField()  # noqa: RUF009 (a descriptor)

    @property
    def posterior(self) -> WeightedSample:
        """A weighted sample of the parameters given all of y."""
        return self.posteriors[-1]

    @property
    def log_evidence(self) -> Tensor:
        """The log marginal likelihood log p(y), with the parameters integrated out."""
        return self.log_evidence_increments.sum()

    @property
    def mean(self) -> dict[str, Tensor]:
        """The posterior mean of each parameter after each observation, `(T, *shape)`."""
        return tree_stack([posterior.mean for posterior in self.posteriors])

    @property
    def variance(self) -> dict[str, Tensor]:
        """The posterior variance of each parameter after each observation, `(T, *shape)`."""
        return tree_stack([posterior.variance for posterior in self.posteriors])

    @property
    def ess(self) -> Tensor:
        """The effective sample size of the parameter particles at each step, `(T,)`."""
        return torch.stack([posterior.ess for posterior in self.posteriors])

    def to_arviz(
        self,
        build: Build | None = None,
        y: Observations | None = None,
        *,
        inputs: Inputs = None,
        seed: int | None = None,
        progress: bool | None = None,
    ) -> "DataTree":
        """Return equally weighted draws from the last posterior, as one chain for ArviZ.

        The arguments are as for `Chains.to_arviz`.
        """
        draws = self.posterior.sample(len(self.posterior.log_weights), seed=seed)
        chain = tree_map(lambda x: x[None], draws)
        return to_arviz(self, chain, build, y, inputs, seed, progress)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"bookmark": self.bookmark}  # Reading it converts an old bookmark.

    def __repr__(self) -> str:
        head = f"SMC2Result: {len(self.posteriors)} steps, log evidence {self.log_evidence:.3f}"
        head += "" if math.isnan(self.log_evidence_error) else f" ± {self.log_evidence_error:.3f}"
        deviations = tree_map(Tensor.sqrt, self.posterior.variance)
        return format_table(head, {"mean": self.posterior.mean, "sd": deviations}, self.units)


def format_table(head: str, columns: dict[str, dict[str, Tensor]], units: Units | None) -> str:
    """Format a line for each parameter, or for each of its first few units if it has them."""

    def cells(name: str, *unit: int) -> str:
        return ", ".join(
            f"{label} {_format_numbers(x[name][unit])}" for label, x in columns.items()
        )

    lines = {}
    for name in next(iter(columns.values())):
        if (axis := (units or {}).get(name)) is None:
            lines[name] = cells(name)
            continue
        entries = entry_names(name, (len(axis.labels or ()),), axis)
        lines |= {entry: cells(name, at) for at, entry in enumerate(entries[:_MAX_SHOWN])}
        if len(entries) > _MAX_SHOWN:
            lines[f"{name}[...]"] = f"({_MAX_SHOWN} of {len(entries)} shown)"
    width = max(11, *map(len, lines))
    return "\n".join([head, *(f"  {name:<{width}} {text}" for name, text in lines.items())])


def _format_numbers(values: Tensor) -> str:
    numbers = " ".join(f"{x:.4g}" for x in values.flatten()[:_MAX_SHOWN].tolist())
    is_cut = values.numel() > _MAX_SHOWN
    return f"{numbers} ... ({_MAX_SHOWN} of {values.numel()})" if is_cut else numbers
