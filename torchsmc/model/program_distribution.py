"""The distribution of the state that a method written as a Pyro program defines."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Size, Tensor
from torch.distributions import Distribution, Normal, constraints

from ..data.signature import TensorSpec
from ..data.site_spec import ANCESTOR, ProgramSpec, SiteSpec
from ..distributions.density_terms import DensityTerm
from ..distributions.families import CompoundDistribution
from ..distributions.point_masses import DOMINANT_MASS, UNIT_MASS, PointMassRule
from ..distributions.sampling import draw
from ..distributions.score_function import draw_scored_by_caller
from ..distributions.supports import support_of
from ..errors import ModelError
from ..tensors.pytree import KeyPath, State, flatten_with_paths, requires_grad, unflatten_paths
from ..tensors.shapes import common_shape, without_event
from ..tensors.weights import gradient_only
from .components import ComponentEvaluator, no_density_error
from .sites.execution import Execution
from .sites.terms import unmasked

SiteValueLookup = Callable[[str, Distribution], Tensor | None]
"""Maps a site's name and distribution to its value, or to None if the site is to be drawn."""

_PRIOR_METHODS = ("initial", "transition")


class ProgramDistribution(CompoundDistribution):
    """The distribution of the state that a program returns.

    The program is run for each draw and each density, except that the density of a value drawn here
    comes from the run that drew it. A part of the state is either the value of a site, or
    deterministic: computed from the ancestor and the sites.

    Args:
        evaluator: Draws from the distributions of single sites, and evaluates their densities.
        spec: The sites and outputs of the method.
        call: Runs the method in an `Execution`, on ancestors expanded to the execution's shape.
        batch_shape: The shape of the ancestors without their event dimensions.

    Attributes:
        latest: The most recent run, or None before the first.
    """

    arg_constraints = {}  # noqa: RUF012
    support = constraints.dependent

    def __init__(
        self,
        evaluator: ComponentEvaluator,
        spec: ProgramSpec,
        call: Callable[[Execution], None],
        batch_shape: Size,
    ) -> None:
        self.evaluator = evaluator
        self.spec = spec
        self.latest: Execution | None = None
        self._call = call
        self._draws: list[tuple[dict[KeyPath, Tensor], Execution]] = []
        super().__init__(batch_shape, validate_args=False)

    @property
    def has_rsample(self) -> bool:  # type: ignore[override]
        """Whether any site of the latest run can be reparameterised."""
        if self.latest is None:
            return False
        return any(term.distribution.has_rsample for term in self.latest.sites.values())

    def components(self) -> list[Distribution]:
        """Return the distributions of the latest run.

        A deterministic floating-point part is given as a `Normal` with a scale of zero.
        """
        if (run := self.latest) is None:
            return []
        distributions = [term.distribution for term in run.terms]
        for key, source in self.spec.parts.items():
            if source.site is None and run.parts[key].is_floating_point():
                distributions.append(Normal(run.parts[key], 0.0, validate_args=False))
        return distributions

    def execute(
        self,
        shape: tuple[int, ...],
        given: SiteValueLookup | None = None,
        *,
        is_proposed: bool = False,
    ) -> Execution:
        """Run the program for particles of this shape, drawing each site that is not `given`.

        Pass `is_proposed` if `given` draws, so that its draws are not taken for the program's own.
        """

        def choose(name: str, distribution: Distribution) -> Tensor:
            value = given(name, distribution) if given else None
            if value is None and name in self.spec.unread_imputations:
                return _placeholder(shape, self.spec.sites[name])
            if value is None:
                run.drawn.append(name)
                value = self.sample_site(distribution, shape)
            return value

        run = Execution(
            self.spec, choose, self.evaluator.method, self.evaluator.step.t, Size(shape)
        )
        run.is_proposed = is_proposed
        self._call(run)
        self.latest = run
        return run

    def sample_site(self, distribution: Distribution, shape: tuple[int, ...]) -> Tensor:
        """Draw the value of a site, independently for each particle."""
        sampler = _draw_like_pyro if self.evaluator.model.may_look else draw
        return draw_scored_by_caller(partial(self.evaluator.sample, distribution, shape, sampler))

    def draw(self, shape: tuple[int, ...]) -> State:
        """Draw independent states of shape `(*shape, *event)`."""
        return self.record_draw(self.execute(shape))

    def record_draw(self, run: Execution) -> State:
        """Return the state of a run, check it for NaN, and remember which run drew it."""
        specs: dict[KeyPath, TensorSpec] = flatten_with_paths(self.evaluator.model.signature.state)
        draw_part = self.evaluator.draw_part
        values = {
            k: draw_part(run.parts[k], run.leading_shape, x)
            for k, x in specs.items()
            if k in run.parts
        }
        self._draws.append((values, run))
        return unflatten_paths(values)

    def unchecked_state(self, run: Execution) -> State:
        """Return the state of a run whose values may be invalid, without checking it."""
        specs: dict[KeyPath, TensorSpec] = flatten_with_paths(self.evaluator.model.signature.state)
        expanded = {k: x.expand(run.leading_shape + specs[k].shape) for k, x in run.parts.items()}
        return unflatten_paths({key: x.to(specs[key].dtype) for key, x in expanded.items()})

    def mean_state(self, shape: tuple[int, ...]) -> State | None:
        """Return the state with each site at its mean, or None if a site has to be drawn."""
        run = self.execute(shape, partial(self._site_mean, shape))
        return None if run.drawn else self.record_draw(run)

    def log_density(self, value: State, mass_rule: PointMassRule = DOMINANT_MASS) -> Tensor:
        """Return the log density of a state. For `initial` and `transition` it includes factors."""
        if self.spec.is_simulator:
            raise no_density_error(self.evaluator.method, "this algorithm")
        values: dict[KeyPath, Tensor] = flatten_with_paths(value)
        recorded = self._run_that_drew(values)
        run = recorded or self.replay(values)
        # A filter's weight is unbiased if it is conditional on fresh noise. A smoother's is not.
        self.require_density(run, given_noise=mass_rule is UNIT_MASS or bool(self.spec.noise))
        terms = [self.site_density(run, name, mass_rule) for name in self.spec.keys]
        if recorded is None:
            terms += [*self._point_mass_terms(run, values, mass_rule), *self.scores(run)]
        if self.evaluator.method in _PRIOR_METHODS:
            terms += self.factors(run)
        return self.total(terms)

    def require_density(self, run: Execution, given_noise: bool) -> None:
        """Raise if a run differs from the method's first so that its outputs have no density.

        If `given_noise`, a density that is conditional on the run's other latent sites will do.
        """
        reason = run.why_simulated
        if reason is None and run.late and not given_noise:
            reason = f"at step {run.t} it also draws the site {run.late[0]!r}"
        if reason is None and self.evaluator.model.may_look:  # Only its values tell a cast.
            for name, key in self.spec.keys.items():
                part, value = run.parts[key], run.sites[name].value
                if part is not value and not _is_close(part, value):
                    reason = f"at step {run.t} it does not return the site {name!r}"
        if reason is not None:
            raise _varying_density_error(run.method, reason)

    def log_prob(self, value: State) -> Tensor:
        """Return `log_density(value)`. Raise if a deterministic part differs from the program's."""
        total = self.log_density(value)
        if self.evaluator.model.may_look and self.latest is not None:
            values: dict[KeyPath, Tensor] = flatten_with_paths(value)
            for key, source in self.spec.parts.items():
                if source.site is None and not _is_close(values[key], self.latest.parts[key]):
                    raise no_density_error(
                        self.evaluator.method, "learning a parameter that sets a part"
                    )
        return total

    def extra_log_weight(self, value: State) -> Tensor | None:
        """Return what a draw adds to its incremental log weight, or None if it adds nothing.

        That is the program's factors, and the score-function terms of its sites.
        """
        if not self.spec.has_factors and not torch.is_grad_enabled():
            return None
        values: dict[KeyPath, Tensor] = flatten_with_paths(value)
        run = self._run_that_drew(values)
        if run is None:  # Some of the draws were replaced.
            if self.spec.has_factors and (self.spec.noise or self.spec.is_simulator):
                raise no_density_error(
                    self.evaluator.method, "weighting a given state by its factors"
                )
            if not self.spec.has_factors:
                return None
            run = self.replay(values)
            self.require_density(run, given_noise=False)
            return self.total(self.factors(run))
        terms = self.factors(run) + self.scores(run)
        return self.total(terms) if terms else None

    def replay(self, values: dict[KeyPath, Tensor]) -> Execution:
        """Run the program with the sites that are parts of the state fixed to `values`.

        The other sites reuse the values of the last draw if its shape is the same, and are drawn
        otherwise.
        """
        shapes = (
            without_event(values[key], source.shape) for key, source in self.spec.parts.items()
        )
        shape = common_shape([self.batch_shape, *shapes])
        noise = self._draws[-1][1] if self._draws else None

        def given(name: str, distribution: Distribution) -> Tensor | None:
            if name not in self.spec.keys:
                term = noise.sites.get(name) if noise and noise.leading_shape == shape else None
                return term and term.value
            site = self.spec.sites[name]
            return values[self.spec.keys[name]].to(site.dtype).expand(shape + site.shape)

        return self.execute(shape, given)

    def site_density(self, run: Execution, name: str, mass_rule: PointMassRule) -> Tensor:
        """Return the log density of a latent site.

        Any mask is ignored, because the site is drawn from its whole distribution.
        """
        if run.is_overwritten(name):
            reason = f"at step {run.t} it changes the value of the site {name!r} in place"
            raise _varying_density_error(run.method, reason)
        term = run.sites[name]
        return self.evaluator.density_of(unmasked(term.distribution), term.value, None, mass_rule)

    def factors(self, run: Execution) -> list[Tensor]:
        """Return the log densities of the `obs=` and `pyro.factor` statements of a run."""
        return [self.density(term) for term in run.factors.values()]

    def density(self, term: DensityTerm) -> Tensor:
        """Return the masked and scaled log density of an observed term."""
        return term.scaled(self.evaluator.density_of(term.distribution, term.value, term.seen))

    def scores(self, run: Execution) -> list[Tensor]:
        """Return the score-function terms of the draws that are not reparameterised.

        Each term has the value zero and the gradient of the draw's log density.
        """
        if not torch.is_grad_enabled():
            return []
        distributions = {name: run.sites[name].distribution for name in run.drawn}
        scored = [
            k
            for k, distribution in distributions.items()
            if self.evaluator.needs_score(distribution) and requires_grad(distribution)
        ]
        terms = [self.site_density(run, name, UNIT_MASS) for name in scored]
        return [gradient_only(term) for term in (*terms, run.score) if term is not None]

    def total(self, terms: list[Tensor]) -> Tensor:
        """Return the sum of `terms`, and check it for NaN."""
        if not terms:
            return torch.zeros(())
        total = sum(terms[1:], terms[0])
        self.evaluator.model.watch(self.evaluator.method, total)
        return total

    def _run_that_drew(self, values: dict[KeyPath, Tensor]) -> Execution | None:
        """Return the run that drew these very tensors, or None."""
        for drawn, run in reversed(self._draws):
            if all(values[key] is x for key, x in drawn.items()):
                return run
        return None

    def _point_mass_terms(
        self, run: Execution, values: dict[KeyPath, Tensor], mass_rule: PointMassRule
    ) -> list[Tensor]:
        """Return for each deterministic part 0 where `values` matches the run, and -inf elsewhere.

        A part that depends on sites alone always matches, so `DOMINANT_MASS` skips it.
        """
        dtype, terms = self.evaluator.model.signature.dtype, []
        for key, source in self.spec.parts.items():
            always_matches = mass_rule is DOMINANT_MASS and ANCESTOR not in source.parents
            if source.site is not None or always_matches:
                continue
            computed = run.parts[key].to(dtype).expand(run.leading_shape + source.shape)
            is_point_mass = torch.ones((), dtype=torch.bool)
            rule = PointMassRule(0.0, rounded=True)
            term = rule.log_density(values[key].to(dtype), computed, is_point_mass)
            terms.append(term.flatten(len(run.leading_shape)).sum(-1) if source.shape else term)
        return terms

    def _site_mean(
        self, shape: tuple[int, ...], name: str, distribution: Distribution
    ) -> Tensor | None:
        try:
            if getattr(support_of(distribution), "is_discrete", False):
                return None
            mean = distribution.mean
        except NotImplementedError:
            return None
        # A heavy-tailed distribution has no finite mean.
        return mean.where(mean.isfinite(), self.sample_site(distribution, shape))


def cast(x: Tensor, dtype: torch.dtype) -> Tensor:
    """Return `x.to(dtype)`, without the call if it would do nothing: a trace records every call."""
    return x if x.dtype == dtype else x.to(dtype)


def _varying_density_error(method: str, reason: str) -> ModelError:
    """Return the error for a program that is a simulator at one step, where it needs a density."""
    return ModelError(
        f"this algorithm needs the density of {method}, but {reason}, and so is a simulator "
        "there. Put what changes from step to step into the distributions of the sites that are "
        "returned, or use a method that only draws from it."
    )


def _placeholder(shape: tuple[int, ...], site: SiteSpec) -> Tensor:
    """Return a value for a site that nothing reads. If a later step does, its NaN is reported."""
    value = torch.tensor(torch.nan if site.dtype.is_floating_point else 0, dtype=site.dtype)
    return value.expand(*shape, *site.shape)


def _is_close(value: Tensor, computed: Tensor) -> bool:
    return torch.allclose(value, computed.to(value.dtype), rtol=1e-4, atol=1e-5, equal_nan=True)


def _draw_like_pyro(distribution: Distribution, shape: tuple[int, ...]) -> Tensor:
    """Draw the numbers that `pyro.sample` would under the same seed.

    That is possible only if the distribution's batch shape is already that of the particles.
    """
    if distribution.batch_shape != shape:
        return draw(distribution, shape)
    return distribution.rsample() if distribution.has_rsample else distribution.sample()
