"""A proposal written as a Pyro guide, whose sites match those of the transition by name."""

from collections.abc import Callable

from torch import Size, Tensor
from torch.distributions import Distribution

from ..data.site_spec import ProgramSpec
from ..distributions.point_masses import DOMINANT_MASS, UNIT_MASS, PointMassRule
from ..tensors.pytree import KeyPath, State, flatten_with_paths
from ..tensors.shapes import common_shape
from .components import ComponentEvaluator, no_density_error
from .program_distribution import ProgramDistribution, cast
from .sites.execution import Execution


class GuideDistribution(ProgramDistribution):
    """The distribution of the state that a guide proposes.

    The guide runs first. The program that it guides, `prior`, then runs with the guide's values,
    draws its remaining sites, and returns the state.
    """

    def __init__(
        self,
        evaluator: ComponentEvaluator,
        spec: ProgramSpec,
        call: Callable[[Execution], None],
        batch_shape: Size,
        prior: ProgramDistribution,
    ) -> None:
        super().__init__(evaluator, spec, call, batch_shape)
        assert spec.targets is not None
        self.prior = prior
        self._targets = spec.targets
        self._runs_by_state: list[tuple[dict[KeyPath, Tensor], Execution, Execution]] = []

    def draw(self, shape: tuple[int, ...]) -> State:
        guide_run = self.execute(shape)
        proposed = {self._targets.get(name, name): name for name in self._proposals(guide_run)}

        def given(name: str, distribution: Distribution) -> Tensor | None:
            if name not in proposed:
                return None
            value = guide_run.sites[proposed[name]].value
            self.evaluator.model.watch(self.evaluator.method, value, len(distribution.event_shape))
            site = self.prior.spec.sites.get(name)
            return value if site is None else cast(value, site.dtype)

        prior_run = self.prior.execute(shape, given)
        state = self.prior.record_draw(prior_run)
        self._runs_by_state.append((flatten_with_paths(state), guide_run, prior_run))
        return state

    def log_ratio(self, value: State) -> Tensor:
        """Return log f - log q for a state, plus the prior's factors.

        f is the prior and q the guide. The sites that the prior drew itself cancel.
        """
        guide_run, prior_run = self._runs_for(value)
        targets = self._used_targets(guide_run, prior_run)
        for name, target in targets.items():
            site = guide_run.sites[name]
            replaced = prior_run.sites[target].distribution
            self.evaluator.watch_point_masses(site.distribution, replaced, site.value)
        log_f = [self.prior.site_density(prior_run, name, UNIT_MASS) for name in targets.values()]
        log_q = [self.site_density(guide_run, name, UNIT_MASS) for name in targets]
        return self.prior.total(log_f + self.prior.factors(prior_run)) - self.total(log_q)

    def log_density(self, value: State, mass_rule: PointMassRule = DOMINANT_MASS) -> Tensor:
        if self.prior.spec.is_simulator:
            raise no_density_error(self.prior.evaluator.method, "this algorithm")
        guide_run, prior_run = self._runs_for(value)
        self.prior.require_density(prior_run, given_noise=bool(self.prior.spec.noise))
        targets = self._used_targets(guide_run, prior_run)
        rest = [name for name in self.prior.spec.keys if name not in targets.values()]
        terms = [self.site_density(guide_run, name, mass_rule) for name in targets]
        return self.total(
            terms + [self.prior.site_density(prior_run, name, mass_rule) for name in rest]
        )

    def extra_log_weight(self, value: State) -> Tensor | None:
        guide_run, prior_run = self._runs_for(value)
        # If the guide calls the prior, it repeats the prior's factors. `log_ratio` counts those.
        terms = [
            self.density(x)
            for name, x in guide_run.factors.items()
            if name not in prior_run.factors
        ]
        terms += self.scores(guide_run) + self.prior.scores(prior_run)
        return self.total(terms) if terms else None

    def _proposals(self, guide_run: Execution) -> list[str]:
        """Return the sites of a run of the guide that may stand for a site of the prior."""
        return [name for name in guide_run.sites if name in self._targets or name in guide_run.late]

    def _used_targets(self, guide_run: Execution, prior_run: Execution) -> dict[str, str]:
        """Return the site of the prior that each site of the guide proposed, in these runs."""
        targets = {name: self._targets.get(name, name) for name in self._proposals(guide_run)}
        return {
            name: target
            for name, target in targets.items()
            if target in prior_run.sites and target not in prior_run.drawn
        }

    def _runs_for(self, value: State) -> tuple[Execution, Execution]:
        """Return the runs of the guide and of the prior that give this state.

        Both are replayed if the state was not drawn from this distribution.
        """
        values: dict[KeyPath, Tensor] = flatten_with_paths(value)
        for drawn, guide_run, prior_run in reversed(self._runs_by_state):
            if all(values[key] is x for key, x in drawn.items()):
                return guide_run, prior_run
        if not self.prior.spec.keys.keys() >= set(self._targets.values()):
            raise no_density_error(
                self.prior.evaluator.method, "weighting a given state by a guide"
            )
        prior_run = self.prior.replay(values)
        self.prior.require_density(prior_run, given_noise=False)
        shape = common_shape([self.batch_shape, prior_run.leading_shape])
        earlier = self.latest if self.latest and self.latest.leading_shape == shape else None

        def given(name: str, distribution: Distribution) -> Tensor | None:
            if name not in self._targets:
                term = earlier.sites.get(name) if earlier else None
                return term and term.value
            return prior_run.sites[self._targets[name]].value.to(self.spec.sites[name].dtype)

        self._runs_by_state.append((values, self.execute(shape, given), prior_run))
        return self._runs_by_state[-1][1:]
