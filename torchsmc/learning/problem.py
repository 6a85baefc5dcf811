"""A model, its priors and its data, evaluated for a batch of parameters at once."""

import itertools
import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import TypeVar

import torch
from torch import Tensor

from ..core.config import copy_with
from ..data.series import Data
from ..engine.prepared import LikelihoodEstimate, PreparedLikelihood
from ..engine.run import Run
from ..errors import DegeneracyWarning, ModelError
from ..filters.base import ParticleFilter
from ..model.initial_values import find_batched_initial_values, with_initial_event_dims
from ..results.state import FilterState
from ..tensors.arrays import Array, Inputs, Observations
from ..tensors.context import full_precision
from ..tensors.func_transforms import check_not_vmapped
from ..tensors.pytree import pad_right, tree_map
from ..tensors.rng_streams import new_stream, use_stream
from ..tensors.weights import NEG_INF
from .mcmc.random_walk import best_starts
from .parameter_space import INVALID, Space, space_of
from .priors import Priors

Build = Callable[[dict[str, Tensor]], ParticleFilter]

T = TypeVar("T")

_TRIES = 100


class Problem:
    """Points of `space` become the first batch dimension of one filter.

    Attributes:
        example: The filter for one draw from the priors.
        failure: The last error that a model raised for its parameters.
        gaps: How many ones each parameter has between the points and its own dimensions.
        last_increment: What the last row of the last `run` added to the log-likelihood.
        said: The kinds of warning that have been given.
    """

    def __init__(
        self, priors: Priors | Space, build: Build, y: Observations, inputs: Inputs
    ) -> None:
        if not callable(build):
            raise TypeError(f"build must be a function from parameters to a filter, got {build!r}")
        self.space, self.build = space_of(priors), build
        self.failure: Exception | None = None
        self.said: set[object] = set()
        self._sweeps: dict[tuple[int, bool], PreparedLikelihood | None] = {}
        self._first_count: int | None = None
        data = Data.read(y, inputs)
        for _ in range(_TRIES):
            try:
                point = self._point = self.space.draw(1)
                self._probe(point, data)
                break
            except INVALID as error:
                self.failure = error
        else:
            raise self.failure  # type: ignore[misc]
        self.data = data.replicated(self.signature, 1)
        self._align(point)

    @property
    def is_native(self) -> bool:
        """Whether the kernel has taken its filters so far."""
        return any(sweep is not None for sweep in self._sweeps.values())

    def filter_at(self, points: Tensor) -> ParticleFilter:
        """The filter whose batch shape is `(count, *batch of y)`."""
        return self.built(self.parameters_at(points))

    def parameters_at(self, points: Tensor) -> dict[str, Tensor]:
        """What `build` is given for these points."""
        parameters = self.space.parameters(points)
        return tree_map(
            lambda x, n: x[(slice(None), *[None] * n)] if n else x, parameters, self.gaps
        )

    def rows(self, count: int, start: int = 0, stop: int | None = None) -> Data:
        """Rows of the data, repeated for `count` points."""
        data = self.data.rows(start, stop)
        assert data.y is not None
        return replace(data, y=data.y.expand(-1, count, *data.y.shape[2:]))

    def total(self, values: Tensor) -> Tensor:
        """Log-likelihoods summed over the series that share each point."""
        return values.reshape(len(values), -1).sum(-1)

    def log_likelihood(self, points: Tensor) -> Tensor:
        """The estimate for each point, from all the data."""
        return self.total(self.estimates(points))

    def estimates(self, points: Tensor) -> Tensor:
        """The log-likelihood of each series at each point, `(count, series)`, for PMMH.

        Estimates that meet in a test must have one law. These may be from even draws, unlike
        those of `run`, and so all are made as the first were.
        """
        count = len(points)
        first = self._first_count = self._first_count or count
        if self._sweep(first, rqmc=True) is None:
            return self.run(points).log_likelihood.reshape(count, -1)
        if (sweep := self._sweep(count, rqmc=True)) is not None:
            return self.swept(sweep, points, None).log_likelihood.reshape(count, -1)
        batches = torch.arange(math.ceil(count / first) * first).remainder(count).split(first)
        return torch.cat([self.estimates(points[rows]) for rows in batches])[:count]

    def bytes_for(self, count: int) -> int:
        """The size of the particles of a filter for that many points."""
        return self.signature.bytes_for(count * self.example.num_particles)

    def run(self, points: Tensor, stop: int | None = None) -> FilterState:
        """Filter up to `stop`. An invalid point has a log-likelihood of -inf."""
        if stop != 1 and (sweep := self._sweep(len(points), rqmc=False)) is not None:
            swept = self.swept(sweep, points, stop)
            self.last_increment = swept.last_increment
            return sweep.state(swept)

        def attempt(points: Tensor, whole: bool) -> FilterState:
            pf = self.filter_at(points)
            if stop == 1:  # A lone first step would leave the transition unchecked.
                Run.of(pf, self.rows(len(points), 0, 2), thorough=False)
            run = Run.of(pf, self.rows(len(points), 0, stop), strict=False)
            state, record = run.finish(None, compile=whole and pf.compile, said=self.said)
            self.last_increment = record["increment"][-1]
            return state

        state, valid = self.tolerantly(attempt, points)
        valid = pad_right(valid, state.log_likelihood.dim())
        return replace(state, log_likelihood=state.log_likelihood.where(valid, NEG_INF))

    def tolerantly(self, work: Callable[[Tensor, bool], T], points: Tensor) -> tuple[T, Tensor]:
        """`work(points, True)` with a valid point standing in for each invalid one, and which are.

        One invalid point makes a whole batch raise, so the culprits are found by halving.
        """
        valid = torch.ones(len(points), dtype=torch.bool, device=points.device)
        for _ in range(_TRIES):
            try:
                stand_in = points[valid.int().argmax()] if valid.any() else self.space.draw(1)[0]
                return work(points.where(valid[:, None], stand_in), True), valid
            except INVALID as error:
                self.failure = error
                valid &= self._valid(work, points)
        raise self.failure  # type: ignore[misc]

    def starts(self, count: int, given: Mapping[str, Array] | None) -> tuple[Tensor, Tensor]:
        """A point for each chain, the best of a few from the priors, and its `estimates`."""
        self.space.draw(count)  # Skipped, which keeps the chains that a seed gives.

        def candidates() -> tuple[Tensor, Tensor, Tensor]:
            new = self.space.draw(count) if given is None else self.space.point(given, count)
            estimates = self.estimates(new)
            return new, self.total(estimates) + self.space.log_prior(new), estimates

        return best_starts(candidates, 10 if given is None else 1, lambda: self.failure)

    def _probe(self, point: Tensor, data: Data) -> None:
        """Find the `example` and its layout. A start may have a value for each series."""
        self._starts: dict[str | None, int] = {}
        ranks = find_batched_initial_values(
            lambda x: self.build(self.space.parameters(x)).model, point
        )
        lone, errors = self.built(self.space.parameters(point[0])), []
        for batch_dims in range(max(ranks.values(), default=0) + 1):
            self._starts = {key: max(rank - batch_dims, 0) for key, rank in ranks.items()}
            self.example = self._with_starts(lone)
            try:
                self.signature = Run.of(self.example, data, thorough=False).signature
                return
            except ModelError as error:
                errors.append(error)
        raise errors[0]

    def _with_starts(self, pf: ParticleFilter) -> ParticleFilter:
        return (
            copy_with(pf, model=with_initial_event_dims(pf.model, self._starts))
            if self._starts
            else pf
        )

    def _sweep(self, count: int, rqmc: bool) -> PreparedLikelihood | None:
        """A native filter for that many points, if `build` can be traced. If not, it is called."""
        if not self.example.compile:
            return None
        if (count, rqmc) not in self._sweeps:
            points = self._point.expand(count, -1).clone()
            first, other = self.parameters_at(points), self.parameters_at(points + 1e-3)
            self._sweeps[count, rqmc] = None
            with suppress(*INVALID):  # Probing may refuse this point for other draws of the state.
                run = Run.of(self.built(first), self.rows(count), strict=False)
                self._sweeps[count, rqmc] = PreparedLikelihood.of(
                    run, self.built, first, other, rqmc
                )
        return self._sweeps[count, rqmc]

    def swept(
        self, sweep: PreparedLikelihood, points: Tensor, stop: int | None
    ) -> LikelihoodEstimate:
        """A pass of the sweep, in which a point that `build` refuses is impossible."""
        if not sweep.builds_distributions:
            return sweep.filter(self.parameters_at(points), self.said, stop)

        def checked(points: Tensor, _: bool) -> dict[str, Tensor]:
            self.built(parameters := self.parameters_at(points))
            return parameters

        parameters, valid = self.tolerantly(checked, points)
        swept = sweep.filter(parameters, self.said, stop)
        valid = pad_right(valid, swept.log_likelihood.dim())
        return swept._replace(log_likelihood=swept.log_likelihood.where(valid, NEG_INF))

    def _align(self, point: Tensor) -> None:
        """Find how many ones each parameter needs between the points and its own dimensions.

        A parameter that the series share needs one for each dimension of their batch. One with a
        value for each series has those dimensions already.
        """
        batch, example = self.signature.batch, self.space.parameters(point[0])
        count = max([2, *batch, *(size for x in example.values() for size in x.shape)]) + 1
        choices = [
            range(len(batch), max(len(batch) - x.dim(), 0) - 1, -1) for x in example.values()
        ]
        for gaps in itertools.product(*choices):
            self.gaps = dict(zip(example, gaps, strict=True))
            try:
                found = Run.of(
                    self.filter_at(point.expand(count, -1)), self.rows(count)
                ).signature.batch
            except (ValueError, RuntimeError, TypeError, IndexError) as error:
                self.failure = error
                continue
            if found == (count, *batch):
                return
        raise ValueError(
            "build works for one set of parameters, but must take a batch of them, in a first "
            "dimension that becomes the filter's first batch dimension. Index a vector with "
            f"[..., i], and scale a matrix by value[..., None, None]. {self.failure or ''}"
        ) from self.failure

    def _valid(self, work: Callable[[Tensor, bool], object], points: Tensor) -> Tensor:
        try:
            work(points, False)
            return torch.ones(len(points), dtype=torch.bool, device=points.device)
        except INVALID:
            if len(points) == 1:
                return torch.zeros(1, dtype=torch.bool, device=points.device)
        return torch.cat([self._valid(work, half) for half in points.chunk(2)])

    def built(self, parameters: dict[str, Tensor]) -> ParticleFilter:
        """What `build` returns, if that is a filter."""
        pf = self.build(parameters)
        if not isinstance(pf, ParticleFilter):
            raise TypeError(
                f"build must return a filter, as BootstrapFilter(model, 500), not {pf!r}"
            )
        return self._with_starts(pf)


@contextmanager
def sampling(priors: Priors | Space, seed: int | None, purpose: str) -> Iterator[None]:
    """The setting of a sampler: its own stream, no gradients, no warnings of impossible points."""
    check_not_vmapped()
    with use_stream(stream := new_stream(seed, purpose), torch.device("cpu")):
        device = space_of(priors).draw(1).device
    with use_stream(stream, device), torch.no_grad(), full_precision(), warnings.catch_warnings():
        warnings.simplefilter("ignore", DegeneracyWarning)
        yield
