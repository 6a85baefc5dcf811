"""Finds the `ProgramSpec` of a method by running it once on dummy particles.

The particles have two leading marker dimensions, whose sizes occur nowhere else in the model. A
tensor whose shape starts with the markers has a value for each particle.
"""

from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import replace

import torch
from torch import Size, Tensor
from torch.distributions import Distribution

from ...data.signature import OBSERVATION_METHODS, PRIOR_OF
from ...data.site_spec import ANCESTOR, OutputSpec, ProgramSpec, SiteSpec, StepNumbers
from ...distributions.density_terms import DensityTerm
from ...distributions.families import is_categorical
from ...distributions.sampling import draw
from ...distributions.score_function import draw_scored_by_caller
from ...distributions.supports import move_into_support, support_of
from ...distributions.validation import parameter_bounds
from ...errors import ModelError
from ...tensors.pytree import KeyPath, State, iter_tensors
from ...tensors.shapes import broadcast_shapes
from ...tensors.torch_compat import has_values
from ..sites.execution import Execution, returned_site_name, tempering_site_name
from ..sites.handler import SampleStatement
from .site_dependencies import DependencyTracker

NUM_MARKER_DIMS = 2
"""The number of marker dimensions."""


class BatchShapeMismatch(RuntimeError):
    """The particles lack a batch dimension of the model. With one more, the call may work."""


class SiteDiscovery(Execution):
    """An `Execution` that builds a `ProgramSpec` instead of following one.

    Args:
        method: The name of the method.
        t: The step.
        named: The names of the columns of y.
        step_numbers: The numbers to leave out of the sites' names.
        leading_shape: The marker dimensions, then a batch shape.
        as_pyro: Whether to leave to Pyro every latent site that lacks the shape of the particles.

    Attributes:
        batch: That batch shape, broadcast with the batch shapes seen during the call.
        names: The names of the sites as the method wrote them.
        plate_sizes: The sizes of the dimensions that the sites' plates span.
    """

    def __init__(
        self,
        method: str,
        t: object,
        named: Collection[str],
        step_numbers: StepNumbers | None,
        leading_shape: Size,
        as_pyro: bool = False,
    ) -> None:
        spec = ProgramSpec({}, {}, step_numbers=step_numbers)
        super().__init__(spec, self._sample, method, t, leading_shape)
        self.names: list[str] = []
        self.plate_sizes: set[int] = set()
        self._as_pyro = as_pyro
        self.batch = leading_shape[NUM_MARKER_DIMS:]
        self._named = named
        self._tracker = DependencyTracker()
        self._found: dict[str, SiteSpec] = {}
        self._loose: set[str] = set()

    def discover(self, call: Callable[[], object], x: State | None) -> None:
        """Run `call`, whose ancestors are `x`, and set `spec` to what it shows."""
        self._tracker.mark(x, frozenset({ANCESTOR}))
        with self._tracker.recorder:
            self.run(call)

    def site_spec_of(self, name: str, statement: SampleStatement) -> SiteSpec | None:
        self.names.append(statement.name)
        distribution = statement.distribution
        if distribution is not None and statement.plate_dims:
            self.plate_sizes.update(distribution.batch_shape[-statement.plate_dims :])
        if distribution is None or self._is_loose(distribution, statement.observed is None):
            if statement.observed is not None:
                raise BatchShapeMismatch(
                    f"the shape of the site {name!r} does not begin with that of x"
                )
            self._loose.add(name)
            return None
        dims = self._event_dims(name, distribution.batch_shape, statement.plate_dims)
        split = len(distribution.batch_shape) - dims
        value_parents = self._tracker.parents(statement.observed)
        self._found[name] = SiteSpec(
            shape=distribution.batch_shape[split:] + distribution.event_shape,
            dtype=_dtype_of(distribution),
            event_dims=dims,
            parents=self._tracker.parents((distribution, statement.mask, statement.scale))
            | value_parents,
            is_factor=statement.observed is not None,
            is_data=statement.observed is not None and not value_parents,
            is_imputed=statement.is_imputed,
        )
        return self._found[name]

    def record_site(self, name: str, term: DensityTerm) -> None:
        super().record_site(name, term)
        self._found[name] = self._found[name]._replace(dtype=term.value.dtype)
        self._tracker.mark(term.value, self._found[name].parents | {name})

    def finish(self, returned: dict[KeyPath, Tensor]) -> None:
        for name in self.sites:
            self._found[name] = self._found[name]._replace(is_written=self.is_overwritten(name))
        parts: dict[KeyPath, OutputSpec] = {}
        for key in sorted(returned, key=lambda key: not key or key[-1] not in self.sites):
            parts[key] = self._output_spec(key, returned[key], {x.site for x in parts.values()})
        parts = {key: parts[key] for key in returned}
        if self.method in OBSERVATION_METHODS:
            parts = self._observed_outputs(parts)
        self.spec = replace(self.spec, parts=parts)
        for name, site in self.scaled_latent_sites().items():
            if self.method in PRIOR_OF:
                raise ModelError(
                    f"{self.method} scales the site {name!r}, but a proposal is only drawn from. "
                    "Put the scale in the model."
                )
            factor = site._replace(parents=site.parents | {name}, is_factor=True)
            self._found[tempering_site_name(name)] = factor
        self.spec = ProgramSpec(
            self._found,
            parts,
            frozenset(self._loose),
            self._tracker.has_drawn,
            step_numbers=self.spec.step_numbers,
        )

    def _event_dims(self, name: str, shape: Size, plate_dims: int) -> int:
        """Return how many dimensions of a site's batch shape follow the markers and the batch."""
        leading = self.leading_shape
        if shape[: len(leading)] == leading:
            return len(shape) - len(leading)
        dims = plate_dims
        if self._starts_with_markers(shape):
            dims = max(dims, len(shape) - len(leading))
        elif plate_dims == len(shape) > 0 and shape[0] in leading[:NUM_MARKER_DIMS]:
            # The outermost plate is over one dimension of the particles.
            return max(len(shape) - len(leading) + leading.index(shape[0]), 0)
        self._include_batch_shape(shape[: len(shape) - dims], f"the site {name!r}")
        return dims

    def _sample(self, name: str, distribution: Distribution) -> Tensor:
        if name not in self._found:  # The method returned this distribution.
            self._include_batch_shape(
                distribution.batch_shape[: len(self.leading_shape)], "what is returned"
            )
            self._found[name] = SiteSpec(
                distribution.event_shape,
                _dtype_of(distribution),
                0,
                self._tracker.parents(distribution),
            )
        return dummy_value(distribution, self.leading_shape, self.method)

    def _output_spec(self, key: KeyPath, part: object, taken: set[str | None]) -> OutputSpec:
        """Describe one returned part: the value of a site not yet `taken`, or a computed value."""
        if returned_site_name(key) in self.sites:
            site = self._found[returned_site_name(key)]
            return OutputSpec(returned_site_name(key), site.shape, site.dtype, site.parents)
        if not isinstance(part, Tensor | int | float):
            raise ModelError(
                f"{self.method} must return a tensor, a distribution or a dict of them, "
                f"got {part!r}"
            )
        value = torch.as_tensor(part)
        for name, term in self.sites.items():
            site = self._found[name]
            is_same = self._tracker.original(value) is term.value and _is_lossless_cast(term, value)
            if is_same and name not in taken and not site.is_written:
                return OutputSpec(name, site.shape, value.dtype, site.parents, value is term.value)
        event = value.shape
        if self._starts_with_markers(value.shape):
            self._include_batch_shape(value.shape[: len(self.leading_shape)], "what is returned")
            event = value.shape[len(self.leading_shape) :]
        elif self._starts_with_markers(value.squeeze().shape):
            raise BatchShapeMismatch(f"a part of shape {tuple(value.shape)} is returned")
        return OutputSpec(None, event, value.dtype, self._tracker.parents(value))

    def _observed_outputs(self, parts: dict[KeyPath, OutputSpec]) -> dict[KeyPath, OutputSpec]:
        """Return the parts of the observation.

        They are the returned parts and the sites that y names. If nothing is returned, they are all
        the sites.
        """
        imputed = {name for name, site in self._found.items() if site.is_imputed}
        if () in parts and parts[()].site is None:
            parents = parts[()].parents
            if parents & imputed or (self.factors and parents <= {ANCESTOR}):
                parts = {}  # It returned the value of a site that has `obs=` or `obs_mask=`.
        candidates = [name for name in self.sites if name not in imputed]
        sites = [name for name in candidates if name in self._named or not parts]
        returned = {source.site for source in parts.values()}
        if () in parts and sites:
            unmatched = [name for name in self._named if name not in self.sites]
            returned_site = parts[()].site
            takes_unmatched = returned_site not in sites and len(unmatched) == 1
            name = unmatched[0] if takes_unmatched else returned_site
            parts = {(str(name),): parts[()]._replace(is_itself=False)}
        others = {name: self._found[name] for name in sites if name not in returned}
        own: dict[KeyPath, OutputSpec] = {
            (name,): OutputSpec(name, site.shape, site.dtype, site.parents)
            for name, site in others.items()
        }
        return own | parts

    def _include_batch_shape(self, shape: Size, what: str) -> None:
        """Broadcast `batch` with `shape`. Raise if the particles need more batch dimensions."""
        has_markers = self._starts_with_markers(shape)
        batch = shape[NUM_MARKER_DIMS:] if has_markers else shape
        dims = len(self.leading_shape) - NUM_MARKER_DIMS
        is_shifted = not has_markers and self._starts_with_markers(Size(x for x in shape if x != 1))
        is_misaligned = is_shifted or (has_markers and len(batch) < dims)
        if not is_misaligned:
            self.batch = broadcast_shapes(self.batch, batch)
        if is_misaligned or self.batch != self.leading_shape[NUM_MARKER_DIMS:]:
            raise BatchShapeMismatch(f"{what} has the batch shape {tuple(shape)}")

    def _starts_with_markers(self, shape: Size) -> bool:
        return shape[:NUM_MARKER_DIMS] == self.leading_shape[:NUM_MARKER_DIMS]

    def _is_loose(self, distribution: Distribution, is_latent: bool) -> bool:
        """Return whether a site does not have one value for each particle, in their order.

        The particle dimensions may be flattened or not leading, or some particles may be selected.
        """
        if self._as_pyro and is_latent:
            return distribution.batch_shape[: len(self.leading_shape)] != self.leading_shape
        count = (distribution.batch_shape + distribution.event_shape).numel()
        sizes = Size(size for size in distribution.batch_shape if size != 1)
        return (
            (count > 0 or is_latent)
            and count % self.leading_shape[:NUM_MARKER_DIMS].numel() == 0
            and not self._starts_with_markers(sizes)
        )


def dummy_value(distribution: Distribution, leading_shape: Size, method: str) -> Tensor:
    """Draw a value of a site for the analysis.

    A run need never draw an observation, so its distribution may lack a sampler, or have parameters
    that come from a missing input. Its value is then some point of the support.
    """
    shape = broadcast_shapes(leading_shape, distribution.batch_shape)
    is_observation = method in OBSERVATION_METHODS
    with suppress(*(RuntimeError, ModelError) if is_observation else ()):
        if not is_observation or _has_valid_parameters(distribution):
            return draw_scored_by_caller(lambda: draw(distribution, shape)).clone()
    ones = torch.ones(shape + distribution.event_shape, dtype=_dtype_of(distribution))
    return move_into_support(support_of(distribution), ones)[0]


def _has_valid_parameters(distribution: Distribution) -> bool:
    tensors = [x for x in iter_tensors(distribution) if has_values(x)]
    excesses = (bound.excess() for bound in parameter_bounds([distribution] if tensors else []))
    return not any(x.isnan().any() for x in tensors) and not any(
        (excess > 0).any() for excess in excesses
    )


def _dtype_of(distribution: Distribution) -> torch.dtype:
    return torch.int64 if is_categorical(distribution) else torch.get_default_dtype()


def _is_lossless_cast(term: DensityTerm, cast: Tensor) -> bool:
    """Return whether the value of a site can be recovered from `cast`."""
    if cast.dtype == torch.bool:
        return support_of(term.distribution) is torch.distributions.constraints.boolean
    return cast.is_floating_point() or getattr(support_of(term.distribution), "is_discrete", False)
