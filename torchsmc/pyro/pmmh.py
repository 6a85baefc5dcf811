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
from ..core.config import FilterConfig
from ..errors import CompileWarning, DegeneracyWarning
from ..learning.final_checks import NUM_CHECK_RUNS, FilterFailure, find_failure, warn_of_failure
from ..learning.mcmc.convergence import MIXING_ADVICE, check_mixing
from ..learning.mcmc.random_walk import best_initial_points
from ..learning.parameter_space import Packing
from ..learning.pmmh_sampler.scheme import warn_if_no_qmc
from ..learning.rejections import Rejections
from ..model.properties import Needs, Property, check_findings, declare
from ..tensors.context import full_precision, widest_float
from ..tensors.rng_streams import new_stream, use_stream
from ..tensors.warn import capture_warnings, warn
from .chain import Chain
from .hmm import (
    ParticleHMM,
    filter_arguments,
    has_prefix,
    masking_invalid_parameters,
    observed_value,
)
from .program import PyroJointDensity, PyroProgram, latent_sites, require_same_sites
from .repeated_warnings import once_each
from .sites import TraceSite, base_distribution, require_no_subsampling, sample_sites
from .traced_density import TracedDensity

_NUM_PRIOR_DRAWS, _NUM_STARTS, _MAX_TRIES = 20, 10, 200

_NEEDS = declare(Needs("pyro.PMMH", (Property.UNBIASED,), instead="SVI takes a biased filter."))


class PMMH(MCMCKernel):
    """Particle marginal Metropolis-Hastings: exact with a particle likelihood, and gradient-free.

    It moves in unconstrained space, with the proposals of `learning.pmmh`, which it learns during
    warm-up. Parameters that make the model invalid or the data impossible are rejected. It mixes
    well when the log-likelihood has a variance of about 1: see
    `torchsmc.diagnostics.choose_num_particles`.

    If the program's filters have `compile=True`, the program is traced once, and is not called for
    each proposal. If it cannot be traced, a `CompileWarning` says why, and it is called each time.

    Args:
        pyro_model: A program whose latent sites are continuous, and whose `ParticleHMM` sites use
            an unbiased resampler. As for NUTS, every run must have the same sites and all the data.
        qmc: As for `learning.pmmh`.

    Reference:
        Andrieu, Doucet and Holenstein (2010), Particle Markov chain Monte Carlo methods.
    """

    qmc: bool | None = None
    _draws: Iterator[Tensor] | None = None
    _traced: TracedDensity | None = None

    def __init__(self, pyro_model: Callable[..., object], *, qmc: bool | None = None) -> None:
        self.model = pyro_model
        self.qmc = qmc
        self.transforms: dict[str, Transform] | None = None
        self._given: dict[str, Tensor] | None = None
        self._start: dict[str, Tensor] | None = None

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_draws": None, "_traced": None}

    @property
    def initial_params(self) -> dict[str, Tensor] | None:
        """The start, in unconstrained space. By default, the best of a few prior draws."""
        return self._start if self._given is None else self._given

    @initial_params.setter
    def initial_params(self, params: dict[str, Tensor]) -> None:
        self._given = params

    @torch.no_grad()
    @full_precision()
    def setup(self, warmup_steps: int, *args: object, **kwargs: object) -> None:
        """Find the latent sites and an initial position, and trace the program."""
        program = PyroProgram(self.model, args, kwargs)
        traces = [_prior_trace(program) for _ in range(_NUM_PRIOR_DRAWS)]
        self._density = _density_of(program, traces)
        self.transforms = self._density.transforms
        self._rejections = Rejections()
        min_tries = 1 if self._given else _NUM_STARTS
        start = best_initial_points(self._start_candidate, min_tries, self._last_error)
        position, log_density = (x[0] for x in start)
        self._start = self._density.packing.unpack(position)
        self._traced = self._trace_at(position)
        if self.qmc and self._traced is None:
            warn("qmc=True has no effect: it needs a traced program, with compiled filters")
        for likelihood in self._traced.likelihoods if self._traced else ():
            warn_if_no_qmc(self.qmc, likelihood)
        prior_draws = torch.stack(
            [self._density.position(_latent_values(trace)) for trace in traces]
        )
        self._chain = Chain(
            self._estimates, position, float(log_density), prior_draws, warmup_steps
        )
        self._draws = self._chain.draws()

    @torch.no_grad()
    @full_precision()
    def sample(self, params: dict[str, Tensor]) -> dict[str, Tensor]:
        """Return the next draw. The chain keeps its own position, so `params` is ignored."""
        assert self._draws is not None
        return self._density.packing.unpack(next(self._draws))

    def cleanup(self) -> None:
        """Warn if the filter fails where the chain ended, or if the chain has not mixed."""
        has_run = self._draws is not None
        self._draws = self._traced = None
        if has_run and self._chain.kept:
            warn_of_failure(self._find_failure_at(self._chain.position), "where the chain ended")
            draws = self._density.packing.unpack(torch.stack(self._chain.kept)[None])
            check_mixing(draws, "PMMH", MIXING_ADVICE)

    def logging(self) -> dict[str, str]:
        """Return the text for the progress bar."""
        return {"acc. rate": f"{self._chain.acceptance_rate:.3f}"}

    def diagnostics(self) -> dict[str, object]:
        """Return the acceptance rate after warm-up, and an empty `divergences` for ArviZ."""
        return {"acceptance rate": self._chain.acceptance_rate, "divergences": []}

    @once_each
    def _trace_at(self, position: Tensor) -> TracedDensity | None:
        """Return the traced density, or None if the program must be called for each proposal."""
        try:
            with self._rejections.caught():  # The model analysis draws other states.
                return TracedDensity.of(self._density, position, self.qmc is not False)
        except Unsupported as reason:
            warn(
                f"PMMH is calling the program for each proposal, which is slower: {reason}",
                CompileWarning,
            )
        return None

    def _estimates(self, positions: Tensor) -> list[float]:
        """Estimate the log posterior density at each of `positions`, `(count, d)`."""
        if self._traced is not None:
            with capture_warnings(DegeneracyWarning):
                return self._traced.log_densities(positions)
        return [self._estimate_by_calling(position) for position in positions]

    def _estimate_by_calling(self, position: Tensor) -> float:
        with (
            self._rejections.caught(),
            masking_invalid_parameters(),
            capture_warnings(DegeneracyWarning),
        ):
            return float(self._density.log_density(position))
        return -math.inf

    def _last_error(self) -> Exception | None:
        """Return the last rejection, or else the error that a masked run did not raise."""
        if self._rejections.last is not None:
            return self._rejections.last
        failure = self._find_failure_at(self._start_candidate()[0][0])
        return failure and failure.error

    def _start_candidate(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return a candidate initial position and its log density."""
        density = self._density
        if self._given:
            position = density.packing.pack(self._given)
        else:
            position = density.position(_latent_values(_prior_trace(density.program)))
        dtype = widest_float(position.device)
        log_density = position.new_tensor([self._estimate_by_calling(position)], dtype=dtype)
        return position[None], log_density, log_density

    @torch.no_grad()
    @full_precision()
    def _find_failure_at(self, position: Tensor) -> FilterFailure | None:
        """Run the program's filters at a position, and return any failure that they show."""

        def run() -> None:
            for site in self._density.sites(self._density.values(position)[0]).values():
                if isinstance(hmm := base_distribution(site["fn"]), ParticleHMM):
                    y, inputs = filter_arguments(hmm, observed_value(hmm, site))
                    with poutine.block():
                        hmm.pf.run(y, inputs=inputs, progress=False)

        with (
            use_stream(new_stream(0, "verdict"), position.device),
            capture_warnings(CompileWarning),
        ):
            return find_failure([run] * NUM_CHECK_RUNS)


def _prior_trace(program: PyroProgram) -> poutine.Trace:
    """Run the program under its prior, and retry while the parameters drawn are invalid."""
    rejections = Rejections()
    for _ in range(_MAX_TRIES):
        with rejections.caught(), capture_warnings(DegeneracyWarning):
            return program.trace({})
    assert rejections.last is not None
    raise rejections.last


def _latent_values(trace: poutine.Trace) -> dict[str, Tensor]:
    return {name: site["value"] for name, site in latent_sites(trace).items()}


def _density_of(program: PyroProgram, traces: list[poutine.Trace]) -> PyroJointDensity:
    """Build the joint density from runs under the prior. Raise if PMMH would be wrong for it."""
    require_no_subsampling(traces, "PMMH")
    _check_unbiased(sample_sites(traces[0]))
    draws = [latent_sites(trace) for trace in traces]
    if not draws[0]:
        raise ValueError("the program has no latent site for PMMH to sample")
    for draw in draws:
        require_same_sites(draw.keys() ^ draws[0].keys())
    transforms = {name: _to_unconstrained(name, draws) for name in draws[0]}
    free = {name: transforms[name](site["value"]) for name, site in draws[0].items()}
    return PyroJointDensity(program, transforms, Packing(free))


def _check_unbiased(sites: dict[str, TraceSite]) -> None:
    """Raise or warn if the likelihood estimate of a site is biased, which makes PMMH inexact."""
    for name, site in sites.items():
        if not isinstance(hmm := base_distribution(site["fn"]), ParticleHMM):
            continue
        check_findings(_NEEDS, FilterConfig.of(hmm.pf).findings())
        scaled = bool((torch.as_tensor(site["scale"]) != 1).any())
        if scaled or has_prefix(hmm):
            cause = "scaled, and a power" if scaled else "conditioned on a prefix, and a ratio"
            warn(
                f"the site {name!r} is {cause} of unbiased estimates is biased. PMMH is then right "
                "only with so many particles that the site's log density hardly varies."
            )


def _to_unconstrained(name: str, draws: list[dict[str, TraceSite]]) -> Transform:
    """Return the transform from a site's support to the reals."""
    site = draws[0][name]
    support = cast(Constraint, site["fn"].support)
    if isinstance(base_distribution(site["fn"]), ParticleHMM) or support.is_discrete:
        raise ValueError(f"PMMH samples continuous parameters, and the site {name!r} is not one")
    maps = [biject_to(draw[name]["fn"].support) for draw in draws]
    point = torch.full_like(maps[0].inv(site["value"]), 0.5)
    # MCMC maps samples back with one fixed transform, so a support that varies gets the identity.
    fixed = all(torch.equal(other(point), maps[0](point)) for other in maps)
    return maps[0].inv if fixed else identity_transform
