"""The law of an observation that a program gives, over its parts side by side."""

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..data.named_observations import concat_observation, split_observation
from ..data.signature import TensorSpec
from ..distributions.density_terms import DensityTerm
from ..tensors.paths import KeyPath, flatten_with_paths, unflatten_paths
from ..tensors.pytree import requires_grad
from ..tensors.weights import gradient_only
from .components import no_density_error
from .program_distribution import ProgramDistribution, cast, widest
from .sites.execution import Execution, both


class ObservationDistribution(ProgramDistribution):
    """A site that is missing is left out. If another follows from it, it is drawn."""

    def draw_observation(self, shape: tuple[int, ...], seen: Tensor | None = None) -> Tensor:
        """Independent observations of shape `(*shape, *obs_event)`, with 0 where not `seen`."""
        signature, run = self.parts.model.signature, self.execute(shape)
        spread = {k: x.expand(run.lead + self.spec.parts[k].shape) for k, x in run.parts.items()}
        y = concat_observation(unflatten_paths(spread), signature)
        dtype = torch.int64 if signature.labelled else signature.dtype
        y = self.parts.draw_part(y, shape, TensorSpec(signature.observation_shape, dtype), seen)
        self._draws.append(({(): y}, run))
        return y

    def log_likelihood(self, y: Tensor, seen: Tensor | None) -> Tensor:
        """The log density of the `seen` part of `y`, with the factors."""
        terms, run = self._run_on(y, seen)
        densities = [self.density(term) for term in terms] + self.scores(run)
        if seen is not None and torch.is_grad_enabled():
            densities += self._scores_of_gaps(run, self._split(seen))
        return self.total(densities)

    def terms(self, y: Tensor, seen: Tensor | None) -> list[DensityTerm]:
        """What `log_likelihood` is the sum of."""
        return self._run_on(y, seen)[0]

    def simplified(self) -> Distribution:
        """The distribution of its one site, if there is no more to it than that. Else itself."""
        distributions = self.marginals() if len(self.spec.sites) == 1 else None
        return distributions[0] if distributions else self

    def marginals(self) -> list[Distribution] | None:
        """Those of its parts, in order, if they are independent and nothing else weighs."""
        script = self.spec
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
        return [term.distribution for term in terms] if is_plain else None

    def _run_on(self, y: Tensor, seen: Tensor | None) -> tuple[list[DensityTerm], Execution]:
        script = self.spec
        if any(source.site is None for source in script.parts.values()):
            raise no_density_error(self.parts.method, "this algorithm")
        values = self._split(y)
        values = {key: cast(values[key], script.sites[k].dtype) for k, key in script.keys.items()}
        masks = {} if seen is None else self._split(seen)
        event_dims = len(self.parts.model.signature.observation_shape)
        shape = widest([self.batch_shape, y.shape[: y.dim() - event_dims] or self.batch_shape])

        def given(name: str, distribution: Distribution) -> Tensor | None:
            if name not in script.keys:
                return None
            key, site = script.keys[name], script.sites[name]
            value = values[key]
            if name in script.read and masks:
                return torch.where(masks[key], value, self.sample_site(distribution, shape))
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

    def _scores_of_gaps(self, run: Execution, masks: dict[KeyPath, Tensor]) -> list[Tensor]:
        scores = []
        for name, key in self.spec.keys.items():
            distribution, value, *_ = run.sites[name]
            if (
                name in self.spec.read
                and self.parts.needs_score(distribution)
                and requires_grad(distribution)
            ):
                scores.append(
                    gradient_only(self.parts.density_of(distribution, value, ~masks[key]))
                )
        return scores

    def _split(self, y: Tensor) -> dict[KeyPath, Tensor]:
        if () in self.spec.parts:
            return {(): y}
        return flatten_with_paths(split_observation(y, self.parts.model.signature, cast=False))
