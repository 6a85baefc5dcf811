"""Finds the script of a program, from a call on particles with two leading sizes of their own."""

from collections.abc import Callable, Collection

import torch
from torch import Size, Tensor
from torch.distributions import Distribution

from ...data.signature import OBSERVATION_METHODS
from ...data.site_spec import ANCESTOR, OutputSpec, ProgramSpec, SiteSpec
from ...distributions.density_terms import DensityTerm
from ...distributions.families import is_categorical, is_distribution
from ...distributions.sampling import draw
from ...distributions.score_function import draw_scored_by_caller
from ...distributions.supports import support_of
from ...errors import ModelError
from ...tensors.paths import KeyPath
from ...tensors.pytree import State
from ...tensors.shapes import broadcast_shapes
from ...tensors.torch_compat import version_counters
from ..sites.execution import Execution, name_of
from ..sites.handler import Statement
from .site_dependencies import Lineage

MARKERS = 2
"""How many leading dimensions tell what belongs to a particle from what is shared."""


class Unfit(RuntimeError):
    """The particles lack a batch dimension of the model. With one more, the call may work."""


class Survey(Execution):
    """One call, which writes a script rather than following one.

    Args:
        method: Its name.
        t: The step.
        lead: The markers, then a batch.
        named: The names that came with y.

    Attributes:
        batch: That of `lead`, widened by what the call has shown.
    """

    def __init__(self, method: str, t: object, lead: Size, named: Collection[str]) -> None:
        super().__init__(ProgramSpec({}, {}), self._sample, method, t, lead)
        self.batch = lead[MARKERS:]
        self._named = named
        self._lineage = Lineage()
        self._found: dict[str, SiteSpec] = {}
        self._loose: set[str] = set()
        self._versions: dict[str, list[int]] = {}

    def of(self, call: Callable[[], object], x: State) -> ProgramSpec:
        """The script of a `call` on the ancestors `x`."""
        self._lineage.mark(x, frozenset({ANCESTOR}))
        with self._lineage:
            self.run(call)
        return self.spec

    def site_of(self, name: str, statement: Statement) -> SiteSpec | None:
        distribution = statement.distribution
        if distribution is None or self._is_loose(distribution):
            if statement.observed is not None:
                raise Unfit(f"the shape of the site {name!r} does not begin with that of x")
            self._loose.add(name)
            return None
        dims = statement.plate_dims
        if self._is_marked(distribution.batch_shape):  # Whatever x has beyond its batch is event.
            dims = max(dims, len(distribution.batch_shape) - len(self.lead))
        split = len(distribution.batch_shape) - dims
        self._note(distribution.batch_shape[:split], f"the site {name!r}")
        of_value = self._lineage.parents(statement.observed)
        self._found[name] = SiteSpec(
            shape=distribution.batch_shape[split:] + distribution.event_shape,
            dtype=_dtype_of(distribution),
            event_dims=dims,
            parents=self._lineage.parents((distribution, statement.mask)) | of_value,
            is_factor=statement.observed is not None,
            is_data=statement.observed is not None and not of_value,
        )
        return self._found[name]

    def take(self, name: str, term: DensityTerm) -> None:
        super().take(name, term)
        self._found[name] = self._found[name]._replace(dtype=term.value.dtype)
        self._lineage.mark(term.value, self._found[name].parents | {name})
        self._versions[name] = version_counters(term.value)

    def finish(self, returned: dict[KeyPath, object]) -> None:
        for name, term in self.sites.items():
            is_written = version_counters(term.value) != self._versions[name]
            self._found[name] = self._found[name]._replace(is_written=is_written)
        parts: dict[KeyPath, OutputSpec] = {}
        for key in sorted(returned, key=lambda key: not key or key[-1] not in self.sites):
            parts[key] = self._source(key, returned[key], {x.site for x in parts.values()})
        parts = {key: parts[key] for key in returned}
        if self.method in OBSERVATION_METHODS:
            parts = self._observed(parts)
        for name, term in self.sites.items():
            is_observed = self.method in OBSERVATION_METHODS and any(
                x.site == name for x in parts.values()
            )
            if term.scale is not None and not is_observed:
                raise ModelError(
                    f"{self.method} scales the latent site {name!r}, which leaves no law to draw "
                    "it from. Only observed sites and factors can be scaled."
                )
        self.spec = ProgramSpec(self._found, parts, frozenset(self._loose), self._lineage.has_drawn)

    def _sample(self, name: str, distribution: Distribution) -> Tensor:
        if name not in self._found:  # It was returned.
            self._note(distribution.batch_shape[: len(self.lead)], "what is returned")
            self._found[name] = SiteSpec(
                distribution.event_shape,
                _dtype_of(distribution),
                0,
                self._lineage.parents(distribution),
            )
        return made_up(distribution, self.lead, self.method)

    def _source(self, key: KeyPath, part: object, taken: set[str | None]) -> OutputSpec:
        if is_distribution(part):
            site = self._found[name_of(key)]
            return OutputSpec(name_of(key), site.shape, site.dtype, site.parents)
        if not isinstance(part, Tensor | int | float):
            raise ModelError(
                f"{self.method} must return a tensor, a distribution or a dict of them, "
                f"got {part!r}"
            )
        value = torch.as_tensor(part)
        for name, term in self.sites.items():
            site = self._found[name]
            is_same = self._lineage.original(value) is term.value and _keeps(term, value)
            if is_same and name not in taken and not site.is_written:
                return OutputSpec(name, site.shape, value.dtype, site.parents, value is term.value)
        event = value.shape
        if self._is_marked(value.shape):
            self._note(value.shape[: len(self.lead)], "what is returned")
            event = value.shape[len(self.lead) :]
        elif self._is_marked(value.squeeze().shape):
            raise Unfit(f"a part of shape {tuple(value.shape)} is returned")
        return OutputSpec(None, event, value.dtype, self._lineage.parents(value))

    def _observed(self, parts: dict[KeyPath, OutputSpec]) -> dict[KeyPath, OutputSpec]:
        """What is returned and the sites that y names, or if nothing is returned, every site."""
        if () in parts and parts[()].site is None and not parts[()].parents - {ANCESTOR}:
            parts = {} if self.factors else parts  # It returned the value of an `obs=`.
        sites = [name for name in self.sites if name in self._named or not parts]
        returned = {source.site for source in parts.values()}
        if () in parts and sites:
            spare = [name for name in self._named if name not in self.sites]
            lone = parts[()].site
            name = lone if lone in sites else spare[0] if len(spare) == 1 else str(lone)
            parts = {(str(name),): parts[()]._replace(is_itself=False)}
        others = {name: self._found[name] for name in sites if name not in returned}
        own: dict[KeyPath, OutputSpec] = {
            (name,): OutputSpec(name, site.shape, site.dtype, site.parents)
            for name, site in others.items()
        }
        return own | parts

    def _note(self, shape: Size, what: str) -> None:
        """Take in the batch shape of something, if particles of this `lead` can have it."""
        is_marked = self._is_marked(shape)
        batch = shape[MARKERS:] if is_marked else shape
        dims = len(self.lead) - MARKERS
        is_shifted = not is_marked and self._is_marked(Size(x for x in shape if x != 1))
        if not is_shifted and not (is_marked and len(batch) < dims):
            self.batch = broadcast_shapes(self.batch, batch)
        if is_shifted or (is_marked and len(batch) < dims) or self.batch != self.lead[MARKERS:]:
            raise Unfit(f"{what} has the batch shape {tuple(shape)}")

    def _is_marked(self, shape: Size) -> bool:
        return shape[:MARKERS] == self.lead[:MARKERS]

    def _is_loose(self, distribution: Distribution) -> bool:
        """Whether it has numbers for each particle, but flattened or in another place."""
        count = (distribution.batch_shape + distribution.event_shape).numel()
        sizes = Size(size for size in distribution.batch_shape if size != 1)
        return count > 0 and count % self.lead[:MARKERS].numel() == 0 and not self._is_marked(sizes)


def made_up(distribution: Distribution, lead: Size, method: str) -> Tensor:
    """A value of a site for probing. The law of an observation need not be able to draw."""
    shape = broadcast_shapes(lead, distribution.batch_shape)
    try:
        return draw_scored_by_caller(lambda: draw(distribution, shape)).clone()
    except (NotImplementedError, RuntimeError, ModelError):
        if method not in OBSERVATION_METHODS:
            raise
        return torch.ones(shape + distribution.event_shape, dtype=_dtype_of(distribution))


def _dtype_of(distribution: Distribution) -> torch.dtype:
    return torch.int64 if is_categorical(distribution) else torch.get_default_dtype()


def _keeps(term: DensityTerm, cast: Tensor) -> bool:
    """Whether the value of a site can be had back from a cast of it."""
    if cast.dtype == torch.bool:
        return support_of(term.distribution) is torch.distributions.constraints.boolean
    return cast.is_floating_point() or getattr(support_of(term.distribution), "is_discrete", False)
