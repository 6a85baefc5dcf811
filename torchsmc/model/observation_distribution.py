"""The law of an observation that a program gives, over its parts side by side."""

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..data.named_observations import by_name, side_by_side
from ..data.signature import Part
from ..distributions.density_terms import Term
from ..tensors.paths import Key, by_path, nested
from ..tensors.pytree import requires_grad
from ..tensors.weights import gradient_only
from .components import no_density
from .program_distribution import Joint, cast, widest
from .sites.execution import Execution, both


class Observed(Joint):
    """A site that is missing is left out. If another follows from it, it is drawn."""

    def draw_observation(self, shape: tuple[int, ...], seen: Tensor | None = None) -> Tensor:
        """Independent observations of shape `(*shape, *obs_event)`, with 0 where not `seen`."""
        layout, run = self.parts.model.layout, self.execute(shape)
        spread = {k: x.expand(run.lead + self.script.parts[k].shape) for k, x in run.parts.items()}
        y = side_by_side(nested(spread), layout)
        dtype = torch.int64 if layout.labelled else layout.dtype
        y = self.parts.draw_part(y, shape, Part(layout.observation_shape, dtype), seen)
        self._draws.append(({(): y}, run))
        return y

    def log_likelihood(self, y: Tensor, seen: Tensor | None) -> Tensor:
        """The log density of the `seen` part of `y`, with the factors."""
        terms, run = self._run_on(y, seen)
        densities = [self.density(term) for term in terms] + self.scores(run)
        if seen is not None and torch.is_grad_enabled():
            densities += self._scores_of_gaps(run, self._split(seen))
        return self.total(densities)

    def terms(self, y: Tensor, seen: Tensor | None) -> list[Term]:
        """What `log_likelihood` is the sum of."""
        return self._run_on(y, seen)[0]

    def simplified(self) -> Distribution:
        """The distribution of its one site, if there is no more to it than that. Else itself."""
        laws = self.marginals() if len(self.script.sites) == 1 else None
        return laws[0] if laws else self

    def marginals(self) -> list[Distribution] | None:
        """Those of its parts, in order, if they are independent and nothing else weighs."""
        script = self.script
        if (
            script.read
            or script.has_factors
            or script.draws
            or len(script.keys) < len(script.parts)
        ):
            return None
        run = self.execute(
            self.batch_shape,
            lambda name, _: torch.ones(script.sites[name].shape, dtype=script.sites[name].dtype),
        )
        terms = [run.sites[name] for name in script.keys]
        is_plain = all(term.seen is None and term.scale is None for term in terms)
        return [term.law for term in terms] if is_plain else None

    def _run_on(self, y: Tensor, seen: Tensor | None) -> tuple[list[Term], Execution]:
        script = self.script
        if any(source.site is None for source in script.parts.values()):
            raise no_density(self.parts.method, "this algorithm")
        values = self._split(y)
        values = {key: cast(values[key], script.sites[k].dtype) for k, key in script.keys.items()}
        masks = {} if seen is None else self._split(seen)
        event_dims = len(self.parts.model.layout.observation_shape)
        shape = widest([self.batch_shape, y.shape[: y.dim() - event_dims] or self.batch_shape])

        def given(name: str, law: Distribution) -> Tensor | None:
            if name not in script.keys:
                return None
            key, site = script.keys[name], script.sites[name]
            value = values[key]
            if name in script.read and masks:
                return torch.where(masks[key], value, self.sample_site(law, shape))
            if name in script.read:
                return value.expand(shape + site.shape)
            if masks and value.is_floating_point():  # Should a later step use it, that is reported.
                return value.where(masks[key], torch.nan)
            return value

        run = self.execute(shape, given)
        terms = []
        for name, key in script.keys.items():
            term = run.sites[name]
            value = values[key]
            terms.append(term._replace(value=value, seen=both(term.seen, masks.get(key))))
        return [*terms, *run.factors.values()], run

    def _scores_of_gaps(self, run: Execution, masks: dict[Key, Tensor]) -> list[Tensor]:
        scores = []
        for name, key in self.script.keys.items():
            law, value, *_ = run.sites[name]
            if name in self.script.read and self.parts.needs_score(law) and requires_grad(law):
                scores.append(gradient_only(self.parts.density_of(law, value, ~masks[key])))
        return scores

    def _split(self, y: Tensor) -> dict[Key, Tensor]:
        if () in self.script.parts:
            return {(): y}
        return by_path(by_name(y, self.parts.model.layout, cast=False))
