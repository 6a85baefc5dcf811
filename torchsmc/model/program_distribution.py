"""A method that is a program, as one law that can draw and score."""

from collections.abc import Callable, Iterable
from functools import partial

import torch
from torch import Size, Tensor
from torch.distributions import Distribution, Normal, constraints

from ..data.signature import TensorSpec
from ..data.site_spec import ANCESTOR, ProgramSpec
from ..distributions.density_terms import DensityTerm
from ..distributions.families import CompoundDistribution
from ..distributions.point_masses import DOMINANT_MASS, UNIT_MASS, PointMassRule
from ..distributions.sampling import draw
from ..distributions.score_function import draw_scored_by_caller
from ..distributions.supports import support_of
from ..tensors.paths import KeyPath, flatten_with_paths, unflatten_paths
from ..tensors.pytree import State, requires_grad
from ..tensors.shapes import broadcast_shapes
from ..tensors.weights import gradient_only
from .components import Parts, no_density_error
from .sites.execution import Execution

Given = Callable[[str, Distribution], Tensor | None]
"""The value for the site of this name, or None to draw it."""

_PRIORS = ("initial", "transition")


class ProgramDistribution(CompoundDistribution):
    """The law of the state that a program gives. The program is run for each draw and density.

    The density of a value that was drawn here comes from that same run.

    Args:
        parts: What draws and scores for the method.
        script: The method's.
        call: Has an execution run the method, on ancestors spread to its shape.
        batch_shape: That of the ancestors before their event.

    Attributes:
        latest: The last run, if there has been one.
    """

    arg_constraints = {}  # noqa: RUF012
    support = constraints.dependent

    def __init__(
        self,
        parts: Parts,
        script: ProgramSpec,
        call: Callable[[Execution], None],
        batch_shape: Size,
    ) -> None:
        self.parts = parts
        self.spec = script
        self.latest: Execution | None = None
        self._call = call
        self._draws: list[tuple[dict[KeyPath, Tensor], Execution]] = []
        super().__init__(batch_shape, validate_args=False)

    @property
    def has_rsample(self) -> bool:  # type: ignore[override]
        """Whether a gradient could flow along any site of the last run."""
        return bool(
            self.latest and any(x.distribution.has_rsample for x in self.latest.sites.values())
        )

    def components(self) -> list[Distribution]:
        """Those of the last run. A real part that it worked out is a law with no spread."""
        if (run := self.latest) is None:
            return []
        distributions = [term.distribution for term in (*run.sites.values(), *run.factors.values())]
        places = [run.parts[key] for key, x in self.spec.parts.items() if x.site is None]
        return distributions + [
            Normal(x, 0.0, validate_args=False) for x in places if x.is_floating_point()
        ]

    def execute(self, shape: tuple[int, ...], given: Given | None = None) -> Execution:
        """Run the program for particles of this shape, drawing each site that is not `given`."""

        def choose(name: str, distribution: Distribution) -> Tensor:
            value = given(name, distribution) if given else None
            if value is None:
                run.drawn.append(name)
                value = self.sample_site(distribution, shape)
            return value

        run = Execution(self.spec, choose, self.parts.method, self.parts.step.t, Size(shape))
        self._call(run)
        self.latest = run
        return run

    def sample_site(self, distribution: Distribution, shape: tuple[int, ...]) -> Tensor:
        """One draw for each particle."""
        sampler = _as_pyro_draws if self.parts.model.may_look else draw
        return draw_scored_by_caller(partial(self.parts.sample, distribution, shape, sampler))

    def draw(self, shape: tuple[int, ...]) -> State:
        """Independent states of shape `(*shape, *event)`."""
        return self.record_draw(self.execute(shape))

    def record_draw(self, run: Execution) -> State:
        """The state that a run gave, watched, and remembered as a draw from this law."""
        specs: dict[KeyPath, TensorSpec] = flatten_with_paths(self.parts.model.signature.state)
        draw_part = self.parts.draw_part
        values = {
            k: draw_part(run.parts[k], run.lead, x) for k, x in specs.items() if k in run.parts
        }
        self._draws.append((values, run))
        return unflatten_paths(values)

    def unchecked_state(self, run: Execution) -> State:
        """The state that a run gave, which may be no possible one, and so is not watched."""
        specs: dict[KeyPath, TensorSpec] = flatten_with_paths(self.parts.model.signature.state)
        spread = {k: x.expand(run.lead + specs[k].shape) for k, x in run.parts.items()}
        return unflatten_paths({key: x.to(specs[key].dtype) for key, x in spread.items()})

    def mean_state(self, shape: tuple[int, ...]) -> State:
        """The state in which each continuous site is at its mean, if it has one."""
        return self.record_draw(self.execute(shape, partial(self._mean, shape)))

    def log_density(self, value: State, atoms: PointMassRule = DOMINANT_MASS) -> Tensor:
        """That of a state. The factors of `initial` and `transition` are a part of theirs."""
        if self.spec.is_simulator:
            raise no_density_error(self.parts.method, "this algorithm")
        values: dict[KeyPath, Tensor] = flatten_with_paths(value)
        own = self._run_of(values)
        run = own or self.replay(values)
        terms = [self.site_density(run, name, atoms) for name in self.spec.keys]
        if own is None:
            terms += [*self._misses(run, values, atoms), *self.scores(run)]
        if self.parts.method in _PRIORS:
            terms += self.factors(run)
        return self.total(terms)

    def log_prob(self, value: State) -> Tensor:
        """The log density of a state whose other parts must be where the program puts them."""
        total = self.log_density(value)
        if self.parts.model.may_look and self.latest is not None:
            values: dict[KeyPath, Tensor] = flatten_with_paths(value)
            for key, source in self.spec.parts.items():
                if source.site is None and not _is_close(values[key], self.latest.parts[key]):
                    raise no_density_error(
                        self.parts.method, "learning a parameter that sets a part"
                    )
        return total

    def extra_log_weight(self, value: State) -> Tensor | None:
        """What a draw adds to its log ratio: the factors, and the scores of its sites."""
        if not self.spec.has_factors and not torch.is_grad_enabled():
            return None
        values: dict[KeyPath, Tensor] = flatten_with_paths(value)
        run = self._run_of(values)
        if run is None:  # Some of the draws were replaced.
            if self.spec.has_factors and (self.spec.noise or self.spec.is_simulator):
                raise no_density_error(self.parts.method, "weighing a given state by its factors")
            return self.total(self.factors(self.replay(values))) if self.spec.has_factors else None
        terms = self.factors(run) + self.scores(run)
        return self.total(terms) if terms else None

    def replay(self, values: dict[KeyPath, Tensor]) -> Execution:
        """The run in which the sites that are parts have these values."""
        shapes = (_lead(values[key], source.shape) for key, source in self.spec.parts.items())
        shape = widest([self.batch_shape, *shapes])
        noise = self._draws[-1][1] if self._draws else None

        def given(name: str, distribution: Distribution) -> Tensor | None:
            if name not in self.spec.keys:
                return noise.sites[name].value if noise and noise.lead == shape else None
            site = self.spec.sites[name]
            return values[self.spec.keys[name]].to(site.dtype).expand(shape + site.shape)

        return self.execute(shape, given)

    def site_density(self, run: Execution, name: str, atoms: PointMassRule) -> Tensor:
        """That of a latent site, which is drawn from all of its law, whatever masks it."""
        term = run.sites[name]
        return self.parts.density_of(term.distribution, term.value, None, atoms)

    def factors(self, run: Execution) -> list[Tensor]:
        """The terms of `obs=` and `pyro.factor`."""
        return [self.density(term) for term in run.factors.values()]

    def density(self, term: DensityTerm) -> Tensor:
        """That of an observed term."""
        return term.scaled(self.parts.density_of(term.distribution, term.value, term.seen))

    def scores(self, run: Execution) -> list[Tensor]:
        """Zeros with the gradients of the draws along which none flows."""
        if not torch.is_grad_enabled():
            return []
        distributions = {name: run.sites[name].distribution for name in run.drawn}
        scored = [
            k
            for k, distribution in distributions.items()
            if self.parts.needs_score(distribution) and requires_grad(distribution)
        ]
        terms = [self.site_density(run, name, UNIT_MASS) for name in scored]
        return [gradient_only(term) for term in (*terms, run.score) if term is not None]

    def total(self, terms: list[Tensor]) -> Tensor:
        """The sum of some terms, watched."""
        if not terms:
            return torch.zeros(())
        total = sum(terms[1:], terms[0])
        self.parts.model.watch(self.parts.method, total)
        return total

    def _run_of(self, values: dict[KeyPath, Tensor]) -> Execution | None:
        for drawn, run in reversed(self._draws):
            if all(values[key] is x for key, x in drawn.items()):
                return run
        return None

    def _misses(
        self, run: Execution, values: dict[KeyPath, Tensor], atoms: PointMassRule
    ) -> list[Tensor]:
        """A part that is worked out is an atom. One that follows from sites alone is always hit."""
        dtype, terms = self.parts.model.signature.dtype, []
        for key, source in self.spec.parts.items():
            if source.site is not None or (
                atoms is DOMINANT_MASS and ANCESTOR not in source.parents
            ):
                continue
            place = run.parts[key].to(dtype).expand(run.lead + source.shape)
            is_atom = torch.ones((), dtype=torch.bool)
            hits = PointMassRule(0.0, rounded=True).log_density(
                values[key].to(dtype), place, is_atom
            )
            terms.append(hits.flatten(len(run.lead)).sum(-1) if source.shape else hits)
        return terms

    def _mean(self, shape: tuple[int, ...], name: str, distribution: Distribution) -> Tensor | None:
        try:
            if getattr(support_of(distribution), "is_discrete", False):
                return None
            mean = distribution.mean
        except NotImplementedError:
            return None
        return mean.where(
            mean.isfinite(), self.sample_site(distribution, shape)
        )  # Heavy tails have none.


def widest(shapes: Iterable[Size]) -> Size:
    """What they broadcast to. As a rule they are equal, and PyTorch is slow to see that."""
    distinct = set(shapes)
    return distinct.pop() if len(distinct) == 1 else broadcast_shapes(*distinct)


def cast(x: Tensor, dtype: torch.dtype) -> Tensor:
    """`x.to(dtype)`. A trace pays for every call, even one that does nothing."""
    return x if x.dtype == dtype else x.to(dtype)


def _lead(x: Tensor, event: Size) -> Size:
    return x.shape[: x.dim() - len(event)]


def _is_close(value: Tensor, place: Tensor) -> bool:
    return torch.allclose(value, place.to(value.dtype), rtol=1e-4, atol=1e-5)


def _as_pyro_draws(distribution: Distribution, shape: tuple[int, ...]) -> Tensor:
    """The very numbers that `pyro.sample` gives from a seed, if it has one for each particle."""
    if distribution.batch_shape != shape:
        return draw(distribution, shape)
    return distribution.rsample() if distribution.has_rsample else distribution.sample()
