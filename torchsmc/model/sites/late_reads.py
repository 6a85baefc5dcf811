"""Noticing that a program reads a site which nothing read at the method's first step.

A site that nothing reads may be given a placeholder in place of a draw. If a later step does read
it, the step must be run again with a draw.
"""

from collections.abc import Iterable
from dataclasses import replace

from torch import Tensor

from ...data.site_spec import ProgramSpec
from ...tensors.pytree import iter_tensors
from .execution import Execution


class _Marked(Tensor):
    """A marked value. PyTorch gives this class to every tensor that is computed from one."""


def mark(value: Tensor) -> Tensor:
    """Return `value` with a mark, by which `reads_marked_value` can follow it."""
    return value.as_subclass(_Marked)


def reads_marked_value(run: Execution) -> bool:
    """Return whether a site or a factor of a run depends on a marked value."""
    arguments = [(term.distribution, term.seen, term.scale) for term in run.sites.values()]
    return any(isinstance(x, _Marked) for x in iter_tensors([arguments, run.factors]))


def with_sites_read(spec: ProgramSpec, names: Iterable[str]) -> ProgramSpec:
    """Return a specification in which the last site depends on each of the sites `names`."""
    last, site = list(spec.sites.items())[-1]
    reader = site._replace(parents=site.parents | (set(names) - {last}))
    return replace(spec, sites={**spec.sites, last: reader})
