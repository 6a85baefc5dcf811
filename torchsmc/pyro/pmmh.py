"""Particle marginal Metropolis-Hastings as a kernel for Pyro's MCMC."""

import math
from collections.abc import Callable, Iterator
from typing import cast

import torch
from pyro import poutine
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from torch import Tensor
from torch.distributions import Transform, biject_to
from torch.distributions.constraints import Constraint
from torch.distributions.transforms import identity_transform

from ..compiler.errors import Unsupported
from ..errors import CompileWarning, DegeneracyWarning
from ..learning.final_checks import TRIALS, Trouble, tell, trouble_in
from ..learning.mcmc.convergence import MORE_PARTICLES, check_mixing
from ..learning.mcmc.random_walk import best_starts
from ..learning.parameter_space import INVALID, Packing, require_unbiased
from ..tensors.checks import capture_warnings, warn
from ..tensors.context import full_precision, widest_float
from ..tensors.rng_streams import new_stream, use_stream
from .chain import Chain
from .hmm import ParticleHMM, as_filtered, is_a_ratio, observed_at
from .program import PyroJointDensity, PyroProgram, latent_sites, refuse_other_sites
from .sites import Site, refuse_subsampling, sample_sites, unwrapped
from .traced_density import TracedDensity
from .warn_once import once_each

_PRIOR_DRAWS, _STARTS, _MOST_TRIES = 20, 10, 200


class PMMH(MCMCKernel):
    """Metropolis-Hastings that is exact with a particle likelihood, and needs no gradient.

    It moves in unconstrained space, with the proposals of `learning.pmmh`, which it learns during
    warm-up. Parameters that make the model invalid or the data impossible are rejected. It mixes
    well when the log-likelihood has a variance of about 1: see
    `torchsmc.diagnostics.choose_num_particles`.

    If the program's filters have `compile=True`, it is traced once, and not called for each
    proposal. Where a trace cannot follow it, a `CompileWarning` says why, and it is called.

    Args:
        pyro_model: A program whose latent sites are continuous, and whose `ParticleHMM` sites use
            an unbiased resampler. As for NUTS, every run must have the same sites and all the data.

    Reference:
        Andrieu, Doucet and Holenstein (2010), Particle Markov chain Monte Carlo methods.
    """

    _draws: Iterator[Tensor] | None = None
    _traced: TracedDensity | None = None

    def __init__(self, pyro_model: Callable[..., object]) -> None:
        self.model = pyro_model
        self.transforms: dict[str, Transform] | None = None
        self._given: dict[str, Tensor] | None = None
        self._start: dict[str, Tensor] | None = None

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_draws": None, "_traced": None}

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
        """Find the latent sites and a place to start, and trace the program."""
        program = PyroProgram(self.model, args, kwargs)
        traces = [_prior_trace(program) for _ in range(_PRIOR_DRAWS)]
        self._density = _density_of(program, traces)
        self.transforms = self._density.transforms
        self._failure: Exception | None = None
        start = best_starts(self._candidate, 1 if self._given else _STARTS, lambda: self._failure)
        position, log_density = (x[0] for x in start)
        self._start = self._density.packing.unpack(position)
        self._traced = self._traced_at(position)
        spread = torch.stack([self._density.position(_latent_values(trace)) for trace in traces])
        self._chain = Chain(self._estimates, position, float(log_density), spread, warmup_steps)
        self._draws = self._chain.draws()

    @torch.no_grad()
    @full_precision()
    def sample(self, params: dict[str, Tensor]) -> dict[str, Tensor]:
        """One draw. The chain knows where it stands, so `params` is not read."""
        assert self._draws is not None
        return self._density.packing.unpack(next(self._draws))

    def cleanup(self) -> None:
        """Warn if the filter fails where the chain ended, or if the chain has not mixed."""
        has_run = self._draws is not None
        self._draws = self._traced = None
        if has_run and self._chain.kept:
            tell(self._trouble(), "where the chain ended")
            draws = self._density.packing.unpack(torch.stack(self._chain.kept)[None])
            check_mixing(draws, "PMMH", MORE_PARTICLES)

    def logging(self) -> dict[str, str]:
        """For the progress bar."""
        return {"acc. rate": f"{self._chain.acceptance_rate:.3f}"}

    def diagnostics(self) -> dict[str, object]:
        """The acceptance rate after warm-up. ArviZ expects `divergences`; there never are any."""
        return {"acceptance rate": self._chain.acceptance_rate, "divergences": []}

    @once_each
    def _traced_at(self, position: Tensor) -> TracedDensity | None:
        try:
            return TracedDensity.of(self._density, position)
        except Unsupported as refusal:
            warn(
                f"PMMH is calling the program for each proposal, which is slower: {refusal}",
                CompileWarning,
            )
        except INVALID:  # Probing may refuse this point for other draws of the state.
            pass
        return None

    def _estimates(self, positions: Tensor) -> list[float]:
        if self._traced is not None:
            with capture_warnings(DegeneracyWarning):
                return self._traced.log_densities(positions)
        return [self._by_a_call(position) for position in positions]

    def _by_a_call(self, position: Tensor) -> float:
        try:
            with capture_warnings(DegeneracyWarning):
                return float(self._density.log_density(position))
        except INVALID as error:
            self._failure = error
            return -math.inf

    def _candidate(self) -> tuple[Tensor, Tensor, Tensor]:
        density = self._density
        if self._given:
            position = density.packing.pack(self._given)
        else:
            position = density.position(_latent_values(_prior_trace(density.program)))
        dtype = widest_float(position.device)
        log_density = position.new_tensor([self._by_a_call(position)], dtype=dtype)
        return position[None], log_density, log_density

    @torch.no_grad()
    @full_precision()
    def _trouble(self) -> Trouble | None:
        """What goes wrong in plain runs of the program's filters, where the chain stands."""
        position = self._chain.position

        def run() -> None:
            for site in self._density.sites(self._density.values(position)[0]).values():
                if isinstance(hmm := unwrapped(site["fn"]), ParticleHMM):
                    y, inputs = as_filtered(hmm, observed_at(hmm, site))
                    with poutine.block():
                        hmm.pf.run(y, inputs=inputs, progress=False)

        with (
            use_stream(new_stream(0, "verdict"), position.device),
            capture_warnings(CompileWarning),
        ):
            return trouble_in([run] * TRIALS)


def _prior_trace(program: PyroProgram) -> poutine.Trace:
    for _ in range(_MOST_TRIES):
        try:
            with capture_warnings(DegeneracyWarning):
                return program.trace({})
        except INVALID as error:
            failure = error
    raise failure


def _latent_values(trace: poutine.Trace) -> dict[str, Tensor]:
    return {name: site["value"] for name, site in latent_sites(trace).items()}


def _density_of(program: PyroProgram, traces: list[poutine.Trace]) -> PyroJointDensity:
    """From some runs under the prior. It refuses a program for which the chain would be wrong."""
    refuse_subsampling(traces, "PMMH")
    _check_estimates(sample_sites(traces[0]))
    draws = [latent_sites(trace) for trace in traces]
    if not draws[0]:
        raise ValueError("the program has no latent site for PMMH to sample")
    for draw in draws:
        refuse_other_sites(draw.keys() ^ draws[0].keys())
    transforms = {name: _to_unconstrained(name, draws) for name in draws[0]}
    free = {name: transforms[name](site["value"]) for name, site in draws[0].items()}
    return PyroJointDensity(program, transforms, Packing(free))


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
