"""Particle marginal Metropolis-Hastings as a kernel for Pyro's MCMC."""

from collections.abc import Callable, Collection, Iterator
from itertools import dropwhile, islice
from typing import cast

import torch
from pyro import poutine
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from torch import Size, Tensor
from torch.distributions import Transform, biject_to
from torch.distributions.constraints import Constraint
from torch.distributions.transforms import identity_transform

from ..compiler.errors import Unsupported
from ..core.config import FilterConfig
from ..engine.explanation import format_decisions
from ..errors import CompileWarning, DegeneracyWarning
from ..learning.final_checks import warn_of_failure
from ..learning.mcmc.convergence import check_mixing, unmixed_parameters
from ..learning.mcmc.random_walk import best_initial_points
from ..learning.mcmc_loop import run_to_end
from ..learning.parameter_space import Packing
from ..learning.pmmh_sampler.chain_state import PMMHState
from ..learning.pmmh_sampler.scheme import Scheme, warn_if_roles_fail
from ..learning.pmmh_sampler.tuning_advice import tuning_advice
from ..learning.rejections import Rejections
from ..model.properties import Needs, Property, check_findings, declare
from ..tensors.context import full_precision
from ..tensors.warn import capture_warnings, warn
from .hmm import has_prefix
from .program import PyroJointDensity, PyroProgram, hmm_of, latent_sites, require_same_sites
from .repeated_warnings import once_each
from .sites import TraceSite, require_no_subsampling, sample_sites
from .target import PyroTarget

_NUM_PRIOR_DRAWS, _NUM_STARTS, _MAX_TRIES = 20, 10, 200

_NEEDS = declare(Needs("pyro.PMMH", (Property.UNBIASED,), instead="SVI takes a biased filter."))


class Chain:
    """The positions that a kernel has drawn since warm-up, and how many were accepted."""

    def __init__(self) -> None:
        self.kept: list[Tensor] = []
        self._accepted = 0.0

    @property
    def acceptance_rate(self) -> float:
        """The acceptance rate since warm-up."""
        return self._accepted / max(len(self.kept), 1)

    def keep(self, state: PMMHState) -> None:
        """Add a draw."""
        self.kept.append(state.points[0])
        self._accepted = float(state.num_accepted)


class PMMH(MCMCKernel):
    """Particle marginal Metropolis-Hastings: exact with a particle likelihood, and gradient-free.

    It is the sampler of `learning.pmmh`, with one chain. So the latent sites that share a plate
    with a `ParticleHMM` are updated series by series. Parameters that make the model invalid or the
    data impossible are rejected. It mixes well when the log-likelihood has a variance of about 1:
    see `torchsmc.diagnostics.choose_num_particles`.

    If the program's filters have `compile=True`, the program is traced once, and is not called for
    each proposal. If it cannot be traced, a `CompileWarning` says why, and it is called each time.

    Args:
        pyro_model: A program whose latent sites are continuous, and whose `ParticleHMM` sites use
            an unbiased resampler. As for NUTS, every run must have the same sites and all the data.
        local_params: As for `learning.pmmh`: the names of latent sites.
        qmc: As for `learning.pmmh`.

    Reference:
        Andrieu, Doucet and Holenstein (2010), Particle Markov chain Monte Carlo methods.
    """

    local_params: tuple[str, ...] | None = None
    qmc: bool | None = None
    _draws: Iterator[Tensor] | None = None
    _target: PyroTarget | None = None
    _state: PMMHState | None = None
    _explanation = "This kernel has decided nothing yet, or did so in another process."

    def __init__(
        self,
        pyro_model: Callable[..., object],
        *,
        local_params: Collection[str] | None = None,
        qmc: bool | None = None,
    ) -> None:
        self.model = pyro_model
        self.local_params, _, self.qmc = Scheme.of(local_params, "auto", qmc)
        self.transforms: dict[str, Transform] | None = None
        self._given: dict[str, Tensor] | None = None
        self._start: dict[str, Tensor] | None = None

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_draws": None, "_target": None, "_state": None}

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
        program = PyroProgram(self.model, args, kwargs).beside_data()
        traces = [_prior_trace(program) for _ in range(_NUM_PRIOR_DRAWS)]
        self._density = density = _density_of(program, traces)
        self.transforms = density.transforms
        self._prior_draws = torch.stack([density.position(_latent_values(x)) for x in traces])
        self._target = target = PyroTarget(density, sample_sites(traces[0]))
        min_tries = 1 if self._given else _NUM_STARTS
        points, estimates = best_initial_points(self._start_candidate, min_tries, self._last_error)
        self._start = density.packing.unpack(points[0])
        scheme = Scheme(self.local_params, "auto", self.qmc)
        self._trace_at(points[0], scheme)
        self._chain = Chain()

        def draws() -> Iterator[Tensor]:
            warmup = scheme.warm_up(target, points, estimates, self._prior_draws, warmup_steps)
            yield from (x[0] for x in islice(warmup, warmup_steps))
            warmed_up = run_to_end(warmup)
            self._explanation = format_decisions(target.decisions.values())
            for state in warmed_up.draws(target):
                self._state = state
                self._chain.keep(state)
                yield state.points[0]

        self._draws = draws()

    @torch.no_grad()
    @full_precision()
    def sample(self, params: dict[str, Tensor]) -> dict[str, Tensor]:
        """Return the next draw. The chain keeps its own position, so `params` is ignored."""
        assert self._draws is not None
        return self._density.packing.unpack(next(self._draws))

    @torch.no_grad()
    @full_precision()
    def cleanup(self) -> None:
        """Warn if the filter fails where the chain ended, or if the chain has not mixed."""
        target, state = self._target, self._state
        self._draws = self._target = self._state = None
        if target is not None and state is not None:
            warn_of_failure(target.find_failure_at(state.points[0]), "where the chain ended")
            warn_if_roles_fail(target, state, self._prior_draws)
            draws = self._density.packing.unpack(torch.stack(self._chain.kept)[None])
            if unmixed_parameters(draws):
                check_mixing(draws, "PMMH", tuning_advice(target, state.points, self._prior_draws))

    def explain(self) -> str:
        """Return what warm-up decided and why, with the argument that overrides each decision."""
        return self._explanation

    def logging(self) -> dict[str, str]:
        """Return the text for the progress bar."""
        return {"acc. rate": f"{self._chain.acceptance_rate:.3f}" if self._chain.kept else "tuning"}

    def diagnostics(self) -> dict[str, object]:
        """Return the acceptance rate after warm-up, and an empty `divergences` for ArviZ."""
        return {"acceptance rate": self._chain.acceptance_rate, "divergences": []}

    @once_each
    def _trace_at(self, position: Tensor, scheme: Scheme) -> None:
        """Trace the program, or warn that it must be called for each proposal."""
        assert self._target is not None
        try:
            likelihoods = self._target.trace_at(position, qmc=self.qmc is not False)
        except Unsupported as reason:
            likelihoods = []
            warn(
                f"PMMH is calling the program for each proposal, which is slower: {reason}",
                CompileWarning,
            )
        if self.qmc and not likelihoods:
            warn("qmc=True has no effect: it needs a traced program, with compiled filters")
        for likelihood in likelihoods:
            scheme.record_estimator(self._target, likelihood)

    def _estimates(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        """Return the log-likelihood estimates at `positions`, and the log posterior densities.

        The kernels that earlier releases pickled refer to a method of this name.
        """
        assert self._target is not None
        estimates, log_prior = self._target.evaluate(positions)
        return estimates, estimates.sum(-1) + log_prior.sum(-1)

    def _last_error(self) -> Exception | None:
        """Return the last rejection, or else the error that a masked run did not raise."""
        assert self._target is not None
        if self._target.rejections.last is not None:
            return self._target.rejections.last
        failure = self._target.find_failure_at(self._start_candidate()[0][0])
        return failure and failure.error

    def _start_candidate(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return a candidate initial point, its log posterior density and its estimates."""
        density = self._density
        if self._given:
            position = density.packing.pack(self._given).to(self._prior_draws.device)
        else:
            position = density.position(_latent_values(_prior_trace(density.program)))
        estimates, log_density = self._estimates(position[None])
        return position[None], log_density, estimates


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
    return PyroJointDensity(program, transforms, Packing(free), _series_shape(traces[0]))


def _series_shape(trace: poutine.Trace) -> Size:
    """Return the batch shape that all the filters' sites share, without leading ones, or ()."""
    shapes = {
        site["fn"].batch_shape if site["fn"].event_shape == hmm.event_shape else Size()
        for site in sample_sites(trace).values()
        if (hmm := hmm_of(site)) is not None
    }
    shape = shapes.pop() if len(shapes) == 1 else Size()
    return Size(dropwhile(lambda size: size == 1, shape))


def _check_unbiased(sites: dict[str, TraceSite]) -> None:
    """Raise or warn if the likelihood estimate of a site is biased, which makes PMMH inexact."""
    for name, site in sites.items():
        if (hmm := hmm_of(site)) is None:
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
    if hmm_of(site) is not None or support.is_discrete:
        raise ValueError(f"PMMH samples continuous parameters, and the site {name!r} is not one")
    maps = [biject_to(draw[name]["fn"].support) for draw in draws]
    point = torch.full_like(maps[0].inv(site["value"]), 0.5)
    # MCMC maps samples back with one fixed transform, so a support that varies gets the identity.
    fixed = all(torch.equal(other(point), maps[0](point)) for other in maps)
    return maps[0].inv if fixed else identity_transform
