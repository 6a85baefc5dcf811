"""An inference problem: priors, a `build` function and data, evaluated at a batch of parameters."""

import math
import warnings
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..compiler.errors import Unsupported, errors_as_unsupported
from ..compiler.trace.replay import RecordedFunction
from ..core.config import FilterConfig, copy_with
from ..data.series import Data
from ..data.signature import ModelSignature
from ..distributions.masked_draws import MaskedDraws
from ..engine.explanation import Decision, format_decisions
from ..engine.parameter_batches import find_singletons
from ..engine.prepared import Estimate, PreparedRun
from ..engine.run import Run
from ..engine.signatures import find_signature
from ..errors import DegeneracyWarning, ModelError
from ..filters.base import ParticleFilter
from ..model.initial_values import find_batched_initial_values, with_initial_event_dims
from ..tensors.arrays import Array, Inputs, Observations
from ..tensors.checks import check_memory
from ..tensors.context import full_precision
from ..tensors.func_transforms import check_not_vmapped
from ..tensors.pytree import State, tree_map
from ..tensors.rng_streams import new_stream, use_stream
from ..tensors.shapes import pad_right
from ..tensors.warn import WarningLog
from ..tensors.weights import NEG_INF
from .mcmc.random_walk import best_initial_points
from .parameter_space import INVALID_PARAMETER_ERRORS, ParameterSpace, as_space
from .priors import Priors, device_of_priors
from .rejections import Rejections

Build = Callable[[dict[str, Tensor]], ParticleFilter]

T = TypeVar("T")

_MAX_TRIES = 100


class Problem:
    """Estimates the likelihood at many points of the parameter space, with one batched filter.

    The points are the filter's first batch dimension. An invalid point gets a log-likelihood of
    -inf: see `rejections.py`. The model is analysed once, at a valid point.

    Attributes:
        space: The unconstrained space of the parameters.
        example: The filter for one draw from the priors.
        example_point: That draw, `(1, d)`.
        signature: The signature of that filter's model.
        rejections: Catches the errors by which the user's code rejects a point.
        singleton_dims: For each parameter, the number of singleton dimensions to insert between the
            dimension of the points and the parameter's own.
        allows_qmc: Whether `estimate_by_series` may use randomised quasi-Monte Carlo.
        warned: The kinds of warning that have been given.
    """

    def __init__(
        self, priors: Priors | ParameterSpace, build: Build, y: Observations, inputs: Inputs
    ) -> None:
        if not callable(build):
            raise TypeError(f"build must be a function from parameters to a filter, got {build!r}")
        self.space = as_space(priors)
        self.build = build
        self.rejections = Rejections()
        self.warned = WarningLog()
        self.allows_qmc = True
        self._prepared: dict[tuple[int, bool, bool], PreparedRun] = {}
        self._first_estimator: PreparedRun | None = None
        self._decisions: dict[str, Decision] = {}
        self._kept: dict[Hashable, Any] = {}
        data = Data.read(y, inputs)
        self._find_example(data)
        Run.of(self.example, data, thorough=False, signature=self.signature)  # It may refuse.
        self.data = data.replicated(self.signature, 1)
        with MaskedDraws():
            self._batched_signature = self._find_singleton_dims(self.example_point)
        self._opening_steps = _opening_steps(self.data)

    @property
    def compiled(self) -> PreparedRun | None:
        """The first of the prepared filters so far that runs in the CPU kernel, if any does."""
        return next((x for x in self._prepared.values() if x.in_kernel), None)

    def once(self, key: Hashable, make: Callable[[], T]) -> T:
        """Return `make()`, calling it only once for each key. Warm-up and sampling share these."""
        if key not in self._kept:
            self._kept[key] = make()
        return self._kept[key]

    def record(self, decision: Decision) -> None:
        """Keep a decision of the sampler for `explanation`, in place of any on its subject."""
        self._decisions[decision.subject] = decision

    def explanation(self) -> str:
        """Return the text for a result's `explain`: the back end, then the sampler's decisions."""
        first = next(iter(self._prepared.values()), None) or self.prepared(1)
        backend = first.decisions()[0]
        return format_decisions(list(({backend.subject: backend} | self._decisions).values()))

    def build_filter(self, parameters: dict[str, Tensor]) -> ParticleFilter:
        """Call `build`, and check that it returned a filter."""
        pf = self.build(parameters)
        if not isinstance(pf, ParticleFilter):
            raise TypeError(
                f"build must return a filter, such as BootstrapFilter(model, 500), not {pf!r}"
            )
        return self._with_initial_event_dims(pf)

    def filter_at(self, points: Tensor) -> ParticleFilter:
        """Return the filter for `points`, whose batch shape is `(count, *batch of y)`."""
        return self.build_filter(self.parameters_at(points))

    def parameters_at(self, points: Tensor) -> dict[str, Tensor]:
        """Return the parameters that `build` is given for `points`."""

        def unsqueeze(x: Tensor, num_dims: int) -> Tensor:
            return x[(slice(None), *[None] * num_dims)] if num_dims else x

        return tree_map(unsqueeze, self.space.parameters(points), self.singleton_dims)

    def rows(self, count: int, start: int = 0, stop: int | None = None) -> Data:
        """Return the data from step `start` to step `stop`, repeated for `count` points."""
        data = self.data.rows(start, stop)
        assert data.y is not None
        return replace(data, y=data.y.expand(-1, count, *data.y.shape[2:]))

    def total(self, values: Tensor) -> Tensor:
        """Sum log-likelihoods over the series, from `(count, *batch of y)` to `(count,)`."""
        return values.reshape(len(values), -1).sum(-1)

    def log_prior_by_series(self, points: Tensor) -> Tensor:
        """Return what the space's method does. Beside a compiled filter, a trace computes it.

        That halves its time, which is otherwise near that of the filter itself.
        """
        function = partial(self.space.log_prior_by_series, batch=self.signature.batch)

        def trace() -> Callable[[Tensor], Tensor]:
            if self.example.compile and points.is_cpu:
                with suppress(Unsupported), errors_as_unsupported():
                    return RecordedFunction(function, points)
            return function

        return self.once((RecordedFunction, len(points)), trace)(points)

    def estimator(self, count: int) -> PreparedRun:
        """Return the filter that `estimate_by_series` runs for `count` points.

        Both estimates in a Metropolis-Hastings ratio must come from the same estimator. So the
        first call decides for all the others whether to use randomised quasi-Monte Carlo.
        """
        if self._first_estimator is None:
            first = self._first_estimator = self.prepared(count, qmc=self.allows_qmc)
            self._prepared[count, first.uses_qmc, False] = first
        return self.prepared(count, qmc=self._first_estimator.uses_qmc)

    def estimate_by_series(self, points: Tensor) -> Tensor:
        """Estimate the log-likelihood of each series at each point, `(count, series)`."""
        count = len(points)
        prepared, first = self.estimator(count), self._first_estimator
        assert first is not None
        if prepared.uses_qmc == first.uses_qmc:
            return self.estimate(prepared, points).log_likelihood.reshape(count, -1)
        batch_size = first.run.signature.batch[0]  # Only that size could be compiled.
        padded_count = math.ceil(count / batch_size) * batch_size
        batches = torch.arange(padded_count).remainder(count).split(batch_size)
        return torch.cat([self.estimate_by_series(points[rows]) for rows in batches])[:count]

    def bytes_for(self, count: int) -> int:
        """Return the size in bytes of the particles of a filter for `count` points."""
        return self.signature.bytes_for(count * self.example.num_particles)

    def require_memory(
        self, num_filters: int, other_bytes: int, what: str, advice: str, generations: int = 0
    ) -> None:
        """Raise now if that many filters, and `other_bytes`, cannot fit in memory together.

        Each filter also stores that many `generations` of particles.
        """
        generations += 4 * self.example.recipe().draws
        needed = generations * self.bytes_for(num_filters) + other_bytes
        check_memory(needed, self.example_point, what, advice)

    def signature_for(self, count: int) -> ModelSignature:
        """Return the signature of the model for `count` points."""
        batch = torch.Size([count, *self.signature.batch])
        return replace(self._batched_signature, batch=batch, opening_steps=self._opening_steps)

    def run_at(self, points: Tensor, eager: bool = False) -> Run:
        """Return the run of the filter for `points` on all the data, with invalid points masked."""
        count, pf = len(points), self._build_for(eager, self.parameters_at(points))
        return Run.of(pf, self.rows(count), strict=False, signature=self.signature_for(count))

    def prepared(self, count: int, qmc: bool = False, eager: bool = False) -> PreparedRun:
        """Return the prepared filter for `count` points. If `eager`, it is never compiled."""
        eager = eager and bool(self.example.compile)
        if (count, qmc, eager) not in self._prepared:
            points = self.example_point.expand(count, -1).clone()
            self._prepared[count, qmc, eager] = PreparedRun(
                self.run_at(points, eager),
                partial(self._build_for, eager),
                *self.examples_at(points),
                qmc=qmc,
                check=None,
            )
        return self._prepared[count, qmc, eager]

    def examples_at(self, points: Tensor) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
        """Return the parameters to trace `build` with, and others to validate the trace with."""
        return self.parameters_at(points), self.parameters_at(points + 1e-3)

    def estimate(
        self,
        prepared: PreparedRun,
        points: Tensor,
        stop: int | None = None,
        inputs: State | None = None,
    ) -> Estimate:
        """Filter the steps before `stop`. An invalid point gets a log-likelihood of -inf."""
        run_filter = partial(prepared.filter, warned=self.warned, stop=stop, inputs=inputs)
        if prepared.in_kernel and not prepared.builds_distributions:
            return run_filter(self.parameters_at(points))  # None of the user's code is called.

        def attempt(points: Tensor, is_full_batch: bool) -> Estimate | None:
            parameters = self.parameters_at(points)
            if prepared.in_kernel:
                self.build_filter(parameters)
            elif not is_full_batch:
                self.prepared(len(points), eager=True).filter(parameters, self.warned, stop=stop)
            return run_filter(parameters) if is_full_batch else None

        estimate, valid = self.rejections.call_on_valid_rows(
            attempt, points, lambda: self.space.draw(1)[0]
        )
        assert estimate is not None
        valid = pad_right(valid, estimate.log_likelihood.dim())
        return estimate._replace(log_likelihood=estimate.log_likelihood.where(valid, NEG_INF))

    def initial_points(
        self, count: int, given: Mapping[str, Array] | None
    ) -> tuple[Tensor, Tensor]:
        """Return a starting point for each chain, and `estimate_by_series` at those points.

        Unless parameters are `given`, each chain takes the best of ten draws from the priors.
        """
        self.space.draw(count)  # Unused, but without it a seed would give other chains.

        def candidates() -> tuple[Tensor, Tensor, Tensor]:
            points = self.space.draw(count) if given is None else self.space.to_points(given, count)
            estimates = self.estimate_by_series(points)
            return points, self.total(estimates) + self.space.log_prior(points), estimates

        min_tries = 10 if given is None else 1
        return best_initial_points(candidates, min_tries, lambda: self.rejections.last)

    def _find_example(self, data: Data) -> None:
        """Analyse the model at draws from the priors, until one is valid."""
        for tries_left in reversed(range(_MAX_TRIES)):
            self.example_point = self.space.draw(1)
            try:
                with MaskedDraws() as draws:
                    self._analyse_model(self.example_point, data)
            except INVALID_PARAMETER_ERRORS:
                if not tries_left:
                    raise
                continue
            if not any(invalid.any() for invalid in draws.invalid):
                return

    def _analyse_model(self, point: Tensor, data: Data) -> None:
        """Set `example` and `signature`.

        A known initial value that depends on the parameters may have an entry for each series. So
        more and more of its leading dimensions are read as batch dimensions, until the model fits.
        """
        self._initial_event_dims: dict[str | None, int] = {}
        dims_by_key = find_batched_initial_values(
            lambda x: self.build(self.space.parameters(x)).model,
            point,
            data.expanded().to(point.dtype, point.device).step(0),
        )
        unbatched = self.build_filter(self.space.parameters(point[0]))
        errors = []
        for batch_dims in range(max(dims_by_key.values(), default=0) + 1):
            self._initial_event_dims = {
                key: max(dims - batch_dims, 0) for key, dims in dims_by_key.items()
            }
            self.example = self._with_initial_event_dims(unbatched)
            try:
                self.signature = _signature_of(self.example, data, thorough=False)
                return
            except ModelError as error:
                errors.append(error)
        raise errors[0]

    def _with_initial_event_dims(self, pf: ParticleFilter) -> ParticleFilter:
        if not self._initial_event_dims:
            return pf
        return copy_with(pf, model=with_initial_event_dims(pf.model, self._initial_event_dims))

    def _build_for(self, eager: bool, parameters: dict[str, Tensor]) -> ParticleFilter:
        pf = self.build_filter(parameters)
        return copy_with(pf, compile=False) if eager else pf

    def _find_singleton_dims(self, point: Tensor) -> ModelSignature:
        """Set `singleton_dims`, and return the signature of the model for a batch of points."""
        batch = self.signature.batch
        example = self.space.parameters(point[0])
        sizes = [size for x in example.values() for size in x.shape]
        count = max([2, *batch, *sizes]) + 1  # No other dimension can be mistaken for this one.

        def attempt(singletons: dict[str, int]) -> tuple[torch.Size, ModelSignature]:
            self.singleton_dims = singletons
            pf = self.filter_at(point.expand(count, -1))
            signature = _signature_of(pf, self.rows(count), thorough=True)
            return signature.batch, signature

        return find_singletons(example, torch.Size([count, *batch]), attempt)


def _opening_steps(data: Data) -> int:
    """Return the number of steps by which each column of y has been observed, and at least 2."""
    assert data.y is not None
    first_observed = (~data.y.isnan()).int().argmax(0)
    return max(2, int(first_observed.max()) + 1)


def _signature_of(pf: ParticleFilter, data: Data, thorough: bool) -> ModelSignature:
    return find_signature(FilterConfig.of(pf), data, None, thorough, is_online=False).signature


@contextmanager
def sampler_context(
    priors: Priors | ParameterSpace, seed: int | None, purpose: str
) -> Iterator[None]:
    """Run a sampler with its own random stream, no gradients and no degeneracy warnings."""
    check_not_vmapped()
    stream = new_stream(seed, purpose)
    device = priors.device if isinstance(priors, ParameterSpace) else device_of_priors(priors)
    with use_stream(stream, device), torch.no_grad(), full_precision(), warnings.catch_warnings():
        warnings.simplefilter("ignore", DegeneracyWarning)
        yield
