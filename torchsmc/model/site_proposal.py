"""A proposal with sites, which stand for those of the transition that have their names."""

from collections.abc import Callable

from torch import Size, Tensor
from torch.distributions import Distribution

from ..data.site_spec import ProgramSpec
from ..distributions.point_masses import DOMINANT_MASS, UNIT_MASS, PointMassRule
from ..tensors.paths import KeyPath, flatten_with_paths
from ..tensors.pytree import State
from .components import Parts, no_density_error
from .program_distribution import ProgramDistribution, cast, widest
from .sites.execution import Execution


class GuideDistribution(ProgramDistribution):
    """The guide draws first. The `prior` then runs on its values, draws the rest, and gives x."""

    def __init__(
        self,
        parts: Parts,
        script: ProgramSpec,
        call: Callable[[Execution], None],
        batch_shape: Size,
        prior: ProgramDistribution,
    ) -> None:
        super().__init__(parts, script, call, batch_shape)
        assert script.targets is not None
        self.prior = prior
        self._targets = script.targets
        self._pairs: list[tuple[dict[KeyPath, Tensor], Execution, Execution]] = []

    def draw(self, shape: tuple[int, ...]) -> State:
        own = self.execute(shape)
        sites = self.prior.spec.sites
        values = {
            to: cast(own.sites[name].value, sites[to].dtype) for name, to in self._targets.items()
        }
        for name, value in values.items():
            self.parts.model.watch(self.parts.method, value, len(sites[name].shape))
        guided = self.prior.execute(shape, lambda name, _: values.get(name))
        state = self.prior.record_draw(guided)
        self._pairs.append((flatten_with_paths(state), own, guided))
        return state

    def log_ratio(self, value: State) -> Tensor:
        """log f - log q, with the prior's factors. The sites that the prior drew cancel."""
        own, guided = self._runs(value)
        log_f = [
            self.prior.site_density(guided, name, UNIT_MASS) for name in self._targets.values()
        ]
        log_q = [self.site_density(own, name, UNIT_MASS) for name in self._targets]
        return self.prior.total(log_f + self.prior.factors(guided)) - self.total(log_q)

    def log_density(self, value: State, atoms: PointMassRule = DOMINANT_MASS) -> Tensor:
        if self.prior.spec.is_simulator:
            raise no_density_error(self.prior.parts.method, "this algorithm")
        own, guided = self._runs(value)
        rest = [name for name in self.prior.spec.keys if name not in self._targets.values()]
        terms = [self.site_density(own, name, atoms) for name in self._targets]
        return self.total(terms + [self.prior.site_density(guided, name, atoms) for name in rest])

    def extra_log_weight(self, value: State) -> Tensor | None:
        own, guided = self._runs(value)
        # A factor that the prior has too comes from calling it, and `log_ratio` has counted it.
        terms = [self.density(x) for name, x in own.factors.items() if name not in guided.factors]
        terms += self.scores(own) + self.prior.scores(guided)
        return self.total(terms) if terms else None

    def _runs(self, value: State) -> tuple[Execution, Execution]:
        """Those of the guide and of the prior that give this state."""
        values: dict[KeyPath, Tensor] = flatten_with_paths(value)
        for drawn, own, guided in reversed(self._pairs):
            if all(values[key] is x for key, x in drawn.items()):
                return own, guided
        if not self.prior.spec.keys.keys() >= set(self._targets.values()):
            raise no_density_error(self.prior.parts.method, "weighing a given state by a guide")
        guided = self.prior.replay(values)
        shape = widest([self.batch_shape, guided.lead])
        earlier = self.latest if self.latest and self.latest.lead == shape else None

        def given(name: str, distribution: Distribution) -> Tensor | None:
            if name not in self._targets:
                return earlier.sites[name].value if earlier else None
            return guided.sites[self._targets[name]].value.to(self.spec.sites[name].dtype)

        self._pairs.append((values, self.execute(shape, given), guided))
        return self._pairs[-1][1:]
