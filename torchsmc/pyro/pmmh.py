"""Particle marginal Metropolis-Hastings as a kernel for Pyro's MCMC."""

import math
from collections.abc import Callable
from typing import cast

import torch
from pyro import poutine
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from torch import Tensor
from torch.distributions import Transform, biject_to
from torch.distributions.constraints import Constraint
from torch.distributions.transforms import identity_transform

from ..errors import DegeneracyWarning
from ..learning.mixing import MORE_PARTICLES, check_mixing
from ..learning.space import INVALID, Packing, require_unbiased
from ..learning.verdict import TRIALS, Trouble, tell, trouble_in
from ..learning.walk import RandomWalk, accepts, best_starts
from ..tensors.checks import warn, withheld
from ..tensors.context import full_precision
from ..tensors.streams import new_stream, using
from .hmm import ParticleHMM, is_a_ratio, run_plainly
from .sites import (
    Site,
    refuse_subsampling,
    sample_sites,
    site_log_density,
    unmasked_value,
    unwrapped,
)

_PRIOR_DRAWS, _STARTS, _MOST_TRIES = 20, 10, 200


class PMMH(MCMCKernel):
    """A random walk that is exact with a particle likelihood, and needs no gradient.

    It walks in unconstrained space with a covariance learnt during warm-up. Parameters that make
    the model invalid or the data impossible are rejected. It mixes well when the log-likelihood
    has a variance of about 1: see `torchsmc.diagnostics.choose_num_particles`.

    Args:
        pyro_model: A program whose latent sites are continuous, and whose `ParticleHMM` sites use
            an unbiased resampler. As for NUTS, every run must have the same sites and all the data.

    Reference:
        Andrieu, Doucet and Holenstein (2010), Particle Markov chain Monte Carlo methods.
    """

    def __init__(self, pyro_model: Callable[..., object]) -> None:
        self.model = pyro_model
        self.transforms: dict[str, Transform] | None = None
        self._given: dict[str, Tensor] | None = None
        self._start: dict[str, Tensor] | None = None
        self._visited: list[Tensor] = []

    @property
    def initial_params(self) -> dict[str, Tensor] | None:
        """Where the chain starts, in unconstrained space. By default, the best of a few draws."""
        return self._start if self._given is None else self._given

    @initial_params.setter
    def initial_params(self, params: dict[str, Tensor]) -> None:
        self._given = params

    @torch.no_grad()
    @full_precision()
    def setup(self, warmup_steps: int, *args: object, **kwargs: object) -> None:
        """Find the latent sites and a place to start."""
        self._arguments, self._failure = (args, kwargs), None
        traces = [self._prior_trace() for _ in range(_PRIOR_DRAWS)]
        refuse_subsampling(traces, "PMMH")
        _check_estimates(sample_sites(traces[0]))
        draws = [_latent(trace) for trace in traces]
        if not draws[0]:
            raise ValueError("the program has no latent site for PMMH to sample")
        for draw in draws:
            _refuse_other_sites(draw.keys() ^ draws[0].keys())
        self.transforms = {name: _to_unconstrained(name, draws) for name in draws[0]}
        self._packing = Packing(self._unconstrained(draws[0]))
        spread = torch.stack([self._packing.pack(self._unconstrained(draw)) for draw in draws])
        self._walk = RandomWalk(spread, warmup_steps)
        start = best_starts(self._candidate, 1 if self._given else _STARTS, lambda: self._failure)
        self._position, self._log_joint = (x[0] for x in start)
        self._start = self._packing.unpack(self._position)
        self._visited = []

    @torch.no_grad()
    @full_precision()
    def sample(self, params: dict[str, Tensor]) -> dict[str, Tensor]:
        """One step. The current point keeps its estimate, which is what makes the chain exact."""
        proposal = self._walk.propose(self._position)
        log_joint = self._evaluate(proposal)
        accepted = accepts(log_joint - self._log_joint)
        if accepted:
            self._position, self._log_joint = proposal, log_joint
        self._walk.observe(self._position[None], accepted[None])
        self._visited.append(self._position)
        return self._packing.unpack(self._position)

    def cleanup(self) -> None:
        """Warn if the filter fails where the chain ended, or if the chain has not mixed."""
        visited, self._visited = self._visited, []
        if visited and (kept := visited[self._walk.warmup_steps :]):
            tell(self._trouble(), "where the chain ended")
            check_mixing(self._packing.unpack(torch.stack(kept)[None]), "PMMH", MORE_PARTICLES)

    def logging(self) -> dict[str, str]:
        """For the progress bar."""
        return {"acc. rate": f"{float(self._walk.acceptance_rate):.3f}"}

    def diagnostics(self) -> dict[str, object]:
        """The acceptance rate after warm-up. ArviZ expects `divergences`; there never are any."""
        return {"acceptance rate": float(self._walk.acceptance_rate), "divergences": []}

    def _trace(self, values: dict[str, Tensor]) -> poutine.Trace:
        args, kwargs = self._arguments
        with poutine.block():
            return poutine.trace(poutine.condition(self.model, values)).get_trace(*args, **kwargs)

    def _prior_trace(self) -> poutine.Trace:
        for _ in range(_MOST_TRIES):
            try:
                with withheld(DegeneracyWarning):
                    return self._trace({})
            except INVALID as error:
                failure = error
        raise failure

    @torch.no_grad()
    @full_precision()
    def _trouble(self) -> Trouble | None:
        """What goes wrong in plain runs of the program's filters, where the chain stands."""

        def run() -> None:
            for site in sample_sites(self._trace(self._values(self._position))).values():
                if isinstance(hmm := unwrapped(site["fn"]), ParticleHMM):
                    run_plainly(hmm, unmasked_value(site))

        with using(new_stream(0, "verdict"), self._position.device):
            return trouble_in([run] * TRIALS)

    def _values(self, position: Tensor) -> dict[str, Tensor]:
        assert self.transforms is not None
        free = self._packing.unpack(position)
        return {name: self.transforms[name].inv(value) for name, value in free.items()}

    def _unconstrained(self, sites: dict[str, Site]) -> dict[str, Tensor]:
        assert self.transforms is not None
        return {name: self.transforms[name](site["value"]) for name, site in sites.items()}

    def _candidate(self) -> tuple[Tensor, Tensor, Tensor]:
        position = self._packing.pack(
            self._given or self._unconstrained(_latent(self._prior_trace()))
        )
        log_joint = self._evaluate(position)[None]
        return position[None], log_joint, log_joint

    def _evaluate(self, position: Tensor) -> Tensor:
        """The estimate of the log joint density in unconstrained space, or -inf."""
        assert self.transforms is not None
        total, values = position.new_zeros((), dtype=torch.float64), self._values(position)
        for name, free in self._packing.unpack(position).items():
            total = total + self.transforms[name].inv.log_abs_det_jacobian(free, values[name]).sum()
        try:
            with withheld(DegeneracyWarning):
                trace = self._trace(values)
                sites = sample_sites(trace)
                _refuse_other_sites(_latent(trace).keys() | (values.keys() - sites.keys()))
                for site in sites.values():
                    if total.isfinite():  # The priors come first, and can spare the filter.
                        total = total + site_log_density(site).sum()
        except INVALID as error:
            self._failure, total = error, total - math.inf  # type: ignore[assignment]
        return total.where(total.isfinite(), -math.inf)


def _latent(trace: poutine.Trace) -> dict[str, Site]:
    return {name: site for name, site in sample_sites(trace).items() if not site["is_observed"]}


def _refuse_other_sites(names: set[str]) -> None:
    """Not by a `ValueError`, which would pass for an impossible point."""
    if names:
        raise NotImplementedError(
            f"PMMH needs the same latent sites in every run of the program, but only some runs "
            f"have {sorted(names)}. Sample them in every run, whether they are used or not."
        )


def _check_estimates(sites: dict[str, Site]) -> None:
    """The chain is exact only if each site's likelihood, as it is counted, has no bias."""
    for name, site in sites.items():
        if not isinstance(hmm := unwrapped(site["fn"]), ParticleHMM):
            continue
        require_unbiased(hmm.pf, "PMMH")
        scaled = bool((torch.as_tensor(site["scale"]) != 1).any())
        if scaled or is_a_ratio(hmm):
            cause = "scaled, and a power" if scaled else "conditioned on a prefix, and a ratio"
            warn(
                f"the site {name!r} is {cause} of unbiased estimates is biased. PMMH is then right "
                "only with so many particles that the site's log density hardly varies."
            )


def _to_unconstrained(name: str, draws: list[dict[str, Site]]) -> Transform:
    site = draws[0][name]
    support = cast(Constraint, site["fn"].support)
    if isinstance(unwrapped(site["fn"]), ParticleHMM) or support.is_discrete:
        raise ValueError(f"PMMH samples continuous parameters, and the site {name!r} is not one")
    maps = [biject_to(draw[name]["fn"].support) for draw in draws]
    point = torch.full_like(maps[0].inv(site["value"]), 0.5)
    # MCMC maps samples back with one fixed transform, so a support that moves gets none.
    fixed = all(torch.equal(other(point), maps[0](point)) for other in maps)
    return maps[0].inv if fixed else identity_transform
