"""The distribution of an observation that has named parts, or that a Pyro program defines."""

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..data.named_observations import concat_observation, split_observation
from ..data.signature import TensorSpec
from ..distributions.density_terms import DensityTerm
from ..distributions.families import is_distribution, unwrap, unwrap_independent, with_inherited
from ..errors import ModelError
from ..tensors.pytree import KeyPath, flatten_with_paths, requires_grad, unflatten_paths
from ..tensors.shapes import common_shape
from ..tensors.weights import gradient_only
from .components import no_density_error
from .program_distribution import ProgramDistribution, cast
from .sites.execution import Execution
from .sites.late_reads import mark, reads_marked_value, with_sites_read
from .sites.terms import combine_masks, unmasked, with_scalar_scale


class ObservationDistribution(ProgramDistribution):
    """The joint distribution of the observed sites, whose values are concatenated in `y`.

    A missing site is left out of the density. If another site depends on it, its value is drawn.

    Attributes:
        has_late_read: Whether a site was found to depend on another, unlike at the first step.
    """

    has_late_read = False

    def draw_observation(self, shape: tuple[int, ...], seen: Tensor | None = None) -> Tensor:
        """Draw independent observations of shape `(*shape, *obs_event)`, 0 where not `seen`."""
        if not self.spec.parts:
            raise ModelError(
                f"{self.evaluator.method} has only sites with obs= and factors, so it has no "
                "observations to simulate or forecast. Leave obs= out, and pass the data as y."
            )
        signature, run = self.evaluator.model.signature, self.execute(shape)
        expanded = {
            k: x.expand(run.leading_shape + self.spec.parts[k].shape) for k, x in run.parts.items()
        }
        y = concat_observation(unflatten_paths(expanded), signature)
        dtype = torch.int64 if signature.labelled else signature.dtype
        y = self.evaluator.draw_part(y, shape, TensorSpec(signature.observation_shape, dtype), seen)
        self._draws.append(({(): y}, run))
        return y

    def mask_of_draw(self) -> Tensor | None:
        """Return where no mask hides the last drawn observation, or None if there is no mask."""
        run = self._draws[-1][1]
        terms = {key: run.sites[name] for name, key in self.spec.keys.items()}
        found = {k: combine_masks(x.seen, unwrap(x.distribution).mask) for k, x in terms.items()}
        if not (masks := {key: mask for key, mask in found.items() if mask is not None}):
            return None
        parts = {
            key: torch.ones(run.leading_shape + source.shape) * masks.get(key, 1)
            for key, source in self.spec.parts.items()
        }
        return concat_observation(unflatten_paths(parts), self.evaluator.model.signature) > 0

    def is_draw_scaled(self) -> bool:
        """Return whether `poutine.scale` applies to a part of the last drawn observation."""
        run = self._draws[-1][1]
        return any(run.sites[name].scale is not None for name in self.spec.keys)

    def log_likelihood(self, y: Tensor, seen: Tensor | None) -> Tensor:
        """Return the log density of the `seen` part of `y`, including the factors."""
        has_placeholders = seen is not None or bool(self.spec.unread_imputations)
        terms, run = self._run_on(y, seen, watch_reads=has_placeholders)
        densities = [self.density(term) for term in terms] + self.scores(run)
        if seen is not None and torch.is_grad_enabled():
            densities += self._scores_of_imputed(run, self._split(seen))
        return self.total(densities)

    def terms(self, y: Tensor, seen: Tensor | None) -> list[DensityTerm]:
        """Return the terms whose log densities add up to `log_likelihood`."""
        return self._run_on(y, seen, watch_reads=True)[0]

    def simplified(self) -> Distribution:
        """Return the distribution of the only site if that is equivalent, and otherwise `self`."""
        distributions = self.marginals() if len(self.spec.sites) == 1 else None
        return distributions[0] if distributions else self

    def marginals(self) -> list[Distribution] | None:
        """Return the distributions of the parts, in order, if the likelihood is their product.

        Return None if the parts are dependent, or if there are factors, masks, scales or other
        draws.
        """
        spec = self.spec
        if spec.read or spec.has_factors or spec.draws or len(spec.keys) < len(spec.parts):
            return None

        def ones(name: str, distribution: Distribution) -> Tensor | None:
            site = spec.sites.get(name)
            return None if site is None else torch.ones(site.shape, dtype=site.dtype)

        run = self.execute(self.batch_shape, ones)
        if run.late or run.why_simulated:
            return None
        terms = [run.sites[name] for name in spec.keys]
        is_plain = all(term.seen is None and term.scale is None for term in terms)
        return [term.distribution for term in terms] if is_plain else None

    def _run_on(
        self, y: Tensor, seen: Tensor | None, watch_reads: bool
    ) -> tuple[list[DensityTerm], Execution]:
        """Run the program with its sites set from `y`, and return the density terms and the run.

        If `watch_reads`, a step that reads a site which the first step does not is run again. A
        traced step has the dependencies of the first.
        """
        spec = self.spec
        is_watched = watch_reads and len(spec.sites) > 1 and self.evaluator.model.may_look
        if any(source.site is None for source in spec.parts.values()):
            raise no_density_error(self.evaluator.method, "this algorithm")
        values = self._split(y)
        values = {key: cast(values[key], spec.sites[k].dtype) for k, key in spec.keys.items()}
        masks = {} if seen is None else self._split(seen)
        event_dims = len(self.evaluator.model.signature.observation_shape)
        shape = common_shape(
            [self.batch_shape, y.shape[: y.dim() - event_dims] or self.batch_shape]
        )

        def given(name: str, distribution: Distribution) -> Tensor | None:
            if is_watched and name in spec.unread_imputations:
                site = spec.sites[name]
                return mark(torch.ones((), dtype=site.dtype).expand(shape + site.shape))
            if name not in spec.keys:
                return None
            key, site = spec.keys[name], spec.sites[name]
            value = values[key]
            if name in spec.read and masks:
                return torch.where(masks[key], value, self.sample_site(distribution, shape))
            if name in spec.read:
                return value.expand(shape + site.shape)
            if masks and value.is_floating_point():
                value = value.where(masks[key], torch.nan)
            return mark(value) if is_watched else value

        run = self.execute(shape, given)
        if is_watched and reads_marked_value(run):
            self.has_late_read = True
            self.spec = with_sites_read(spec, _imputable_sites(run))
            return self._run_on(y, seen, watch_reads=False)
        self.require_density(run, given_noise=True)
        terms = []
        for name, key in spec.keys.items():
            term = run.sites[name]
            term = term._replace(value=values[key], seen=combine_masks(term.seen, masks.get(key)))
            terms.append(with_scalar_scale(term, spec.sites[name]))
        return [*terms, *run.factors.values()], run

    def _scores_of_imputed(self, run: Execution, masks: dict[KeyPath, Tensor]) -> list[Tensor]:
        """Return the score-function terms of the values that were drawn for missing sites."""
        scores = []
        for name, key in self.spec.keys.items():
            distribution, value, *_ = run.sites[name]
            if name not in self.spec.read:
                continue
            if self.evaluator.needs_score(distribution) and requires_grad(distribution):
                log_density = self.evaluator.density_of(unmasked(distribution), value, ~masks[key])
                scores.append(gradient_only(log_density))
        return scores

    def _split(self, y: Tensor) -> dict[KeyPath, Tensor]:
        if () in self.spec.parts:
            return {(): y}
        return flatten_with_paths(split_observation(y, self.evaluator.model.signature, cast=False))


def why_draws_differ(likelihood: object) -> str | None:
    """Return why the likelihood's draws may not follow its density, or None."""
    if isinstance(likelihood, ObservationDistribution) and likelihood.is_draw_scaled():
        return "poutine.scale changes only the density of an observation"
    subclass = with_inherited("sample", likelihood) if is_distribution(likelihood) else None
    if subclass is None:
        return None
    return f"{type(subclass).__name__} has a log_prob of its own, and its parent's sampler"


def mask_of_draw(likelihood: object) -> Tensor | None:
    """Return where the likelihood's masks let an observation count, or None for everywhere."""
    if isinstance(likelihood, ObservationDistribution):
        return likelihood.mask_of_draw()
    return unwrap(likelihood).mask if is_distribution(likelihood) else None


def _imputable_sites(run: Execution) -> list[str]:
    """Return the sites whose coordinates are independent, so that missing ones can be drawn."""
    return [
        name
        for name, term in run.sites.items()
        if unwrap_independent(term.distribution).event_shape.numel() == 1
        or name in run.spec.unread_imputations
    ]
