"""A drop-in replacement for `pyro.infer.SMCFilter`."""

import math
from collections.abc import Callable, Hashable
from functools import partial

import pyro
import torch
from pyro import poutine
from pyro.distributions import Empirical
from pyro.infer import smcfilter
from torch import Tensor

from ..core.degeneracy import LOST_TRACK, MIN_PARTICLES_TO_WARN, warn_of_degeneracy
from ..errors import ModelError
from ..resampling.base import Resampler, ResamplingPolicy
from ..resampling.classical import ClassicalResampler, draw_ancestors
from ..resampling.names import as_resampler
from ..tensors.checks import check_count, check_fraction
from ..tensors.context import full_precision, widest_float
from ..tensors.particles import gather_particles
from ..tensors.warn import warning_log_of
from ..tensors.weights import normalise
from .candidate_plate import MEMORY_ADVICE, SingleCallMove, TableState
from .sites import TraceSite, sample_sites, site_log_density

_MAX_CANDIDATES = 10**8


class NaNWeightError(ModelError, smcfilter.SMCFailed):
    """A NaN weight. It is an `SMCFailed` too, because Pyro raises that and programs catch it."""


class SMCFilter(smcfilter.SMCFilter):
    """Runs any program written for `pyro.infer.SMCFilter`, with any resampler.

    A classical resampler acts at the end of `init` and `step`, as in Pyro. An independent one runs
    the program once on a plate of N x N (or N x K) candidates. A program cannot be run twice for
    one observation, so the new weights cannot be previewed: the weights at the start of a step
    decide whether it resamples.

    Args:
        model: Has `init(state, ...)` and `step(state, ...)`.
        guide: Has the same two methods. A latent site that it lacks is drawn from the model, so
            None gives a bootstrap filter.
        num_particles: The number of particles, N.
        max_plate_nesting: How deep the program's own plates go.
        ess_threshold: Resample when the ESS falls below this fraction of N. None means 0.5 for a
            classical resampler, and 1 for any other.
        resampler: As for `ParticleFilter`.

    Attributes:
        log_likelihood: The estimate of the log density of all observations so far.
    """

    def __init__(
        self,
        model: object,
        guide: object,
        num_particles: int,
        max_plate_nesting: int,
        *,
        ess_threshold: float | None = None,
        resampler: str | Resampler = "systematic",
    ) -> None:
        self.model, self.guide = model, guide
        self.num_particles = check_count("num_particles", num_particles)
        self.max_plate_nesting = check_count("max_plate_nesting", max_plate_nesting, least=0)
        self.resampler = as_resampler(resampler)
        if ess_threshold is None:
            ess_threshold = 0.5 if isinstance(self.resampler, ClassicalResampler) else 1.0
        self.ess_threshold = check_fraction("ess_threshold", ess_threshold)
        cells = num_particles * (getattr(self.resampler, "num_candidates", 1) or num_particles)
        if cells > max(_MAX_CANDIDATES, num_particles):
            raise ValueError(
                f"a Pyro program holds all {cells:,} candidates at once, over the limit of "
                f"{_MAX_CANDIDATES:,}. {MEMORY_ADVICE}"
            )
        self.state = TableState(self.num_particles)
        self.log_likelihood = torch.zeros((), dtype=torch.float64)
        self._t = 0
        self._plates: dict[int, pyro.plate] = {}

    def init(self, *args: object, **kwargs: object) -> None:
        """Start, passing the arguments to the `init` of the guide and of the model."""
        self.state.load(dict(self.state), torch.zeros_like(self.state.log_weights))
        self.log_likelihood, self._t = torch.zeros_like(self.log_likelihood), 0
        self._advance(partial(self._run, "init", args, kwargs))

    def step(self, *args: object, **kwargs: object) -> None:
        """Take one step, passing the arguments to the `step` of the guide and of the model."""
        if not self._t:
            raise RuntimeError("call init before step")
        self._advance(partial(self._run, "step", args, kwargs))

    def get_empirical(self) -> dict[Hashable, Empirical]:
        """Return a weighted sample of each entry of the state, unaffected by later steps."""
        log_weights = self.state.log_weights.clone()
        return {key: Empirical(value.clone(), log_weights) for key, value in self.state.items()}

    @full_precision()
    def _advance(self, run: Callable[[], Tensor]) -> None:
        """Propagate, weight and resample. `run` calls the program and returns the log weights."""
        state, resampler = self.state, self.resampler
        before, log_weights = dict(state), state.log_weights
        classical = isinstance(resampler, ClassicalResampler)
        done = False
        try:
            if classical or not self._is_due(log_weights.log_softmax(0)):
                log_ratios = run()
                tensors, new_weights = None, log_weights.to(log_ratios).log_softmax(0) + log_ratios
            else:
                move = SingleCallMove(state, run)
                tensors, new_weights, _ = resampler.resample(log_weights.log_softmax(0), move)
                if move.lost and self.num_particles >= MIN_PARTICLES_TO_WARN:
                    warn_of_degeneracy(
                        {LOST_TRACK: self._t}, self.log_likelihood, warning_log_of(self)
                    )
            new_weights, increment = normalise(new_weights)
            if not increment.isfinite():
                raise smcfilter.SMCFailed(f"Failed to find feasible hypothesis at step {self._t}")
            done = True
        finally:
            if not done:  # A step that fails, or is interrupted, changes nothing.
                state.load(before, log_weights)
        state.load(dict(state) if tensors is None else tensors, new_weights)
        increment = increment.to(widest_float(increment.device))
        self.log_likelihood = self.log_likelihood.to(increment) + increment
        self._t += 1
        if isinstance(resampler, ClassicalResampler) and state and self._is_due(new_weights):
            chosen = gather_particles(
                state.tensors(), draw_ancestors(resampler.scheme, new_weights)[0]
            )
            state.load(chosen, torch.zeros_like(new_weights))

    def _is_due(self, log_weights: Tensor) -> bool:
        return self.ess_threshold == 1 or bool(
            ResamplingPolicy(self.ess_threshold).due(log_weights)
        )

    def _run(self, method: str, args: tuple[object, ...], kwargs: dict[str, object]) -> Tensor:
        """Run the guide and the model once, and return each particle's incremental log weight."""
        state, size = self.state, len(self.state.log_weights)
        if size not in self._plates:
            self._plates[size] = pyro.plate("particles", size, dim=-1 - self.max_plate_nesting)
        self.particle_plate = self._plates[size]
        known = list(self._per_particle_attributes(size).values())
        with poutine.block(), self.particle_plate:
            with state.read_only():
                propose = _empty_guide if self.guide is None else getattr(self.guide, method)
                guide = poutine.trace(propose).get_trace(state, *args, **kwargs)
            replayed = poutine.replay(getattr(self.model, method), guide)
            model = poutine.trace(replayed).get_trace(state, *args, **kwargs)
        proposed, sites = sample_sites(guide), sample_sites(model)
        self._warn_of_draws_on_self(size, [*known, *args, *kwargs.values()])
        with torch.no_grad():
            return self._log_ratios(sites, proposed, size)

    def _log_ratios(
        self, sites: dict[str, TraceSite], proposed: dict[str, TraceSite], size: int
    ) -> Tensor:
        """Return log p - log q for each particle, from the sites of the model and of the guide."""
        terms = {}
        for name, site in sites.items():
            if site["is_observed"] or name in proposed:
                terms[name] = site_log_density(site).reshape(size, -1).sum(-1)
        for name, site in proposed.items():
            if name in sites:
                terms[name] = terms[name] - site_log_density(site).reshape(size, -1).sum(-1)
            elif site["is_observed"]:  # A factor of the guide is a part of its density.
                terms[name] = -site_log_density(site).reshape(size, -1).sum(-1)
            else:
                raise ModelError(f"the guide samples {name!r}, but the model has no such site")
        if not terms:
            like = next((site["value"] for site in sites.values()), self.state.log_weights)
            return torch.zeros(size, device=like.device)
        first, *others = terms.values()
        total = sum(others, first)
        if not total.amax() < math.inf:
            name = next((name for name, x in terms.items() if not x.amax() < math.inf), "")
            raise NaNWeightError(
                f"the site {name!r} has a NaN or infinite density at step {self._t}"
            )
        return total

    def _per_particle_attributes(self, size: int) -> dict[str, Tensor]:
        """Return the attributes of the model and the guide that have a value for each particle."""
        found = {}
        for owner in (self.model, self.guide):
            for name, value in getattr(owner, "__dict__", {}).items():
                value = value[-1] if isinstance(value, list) and value else value
                if isinstance(value, Tensor) and value.shape[:1] == (size,) and size > 1:
                    found[f"{type(owner).__name__}.{name}"] = value
        return found

    def _warn_of_draws_on_self(self, size: int, known: list[object]) -> None:
        """Warn, once, of a new per-particle attribute: only `state` is resampled."""
        for name, value in self._per_particle_attributes(size).items():
            if not any(value is other for other in known):
                warning_log_of(self).warn_once(
                    "draw on self",
                    f"{name} has a value for each particle, but would never be resampled: "
                    "keep it in `state`",
                )


def _empty_guide(*args: object, **kwargs: object) -> None:
    """Propose nothing, as the guide of a bootstrap filter."""
