"""Enough of a problem to tell whether another has the same data, priors and kind of model."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..distributions.densities import log_density
from ..tensors.arrays import to_dtype_and_device
from ..tensors.context import set_validation
from ..tensors.rng_streams import preserve_rng_state
from .parameter_space import Space
from .problem import Problem

_PROBES = 64
_TOLERANCE = 1e-4  # Another machine may round a density differently.


class _Probe(NamedTuple):
    """A prior is known by what it does, since it may not pickle, and has many spellings.

    Attributes:
        free: Some draws, on the unconstrained scale.
        values: The same as parameters.
        log_densities: Theirs.
    """

    free: Tensor
    values: Tensor
    log_densities: Tensor


@dataclass(frozen=True, eq=False)
class Fingerprint:
    """It is all on the CPU.

    Attributes:
        data: A copy of `y` and of each input, in the model's dtype, under a name for messages.
        priors: By parameter.
        log_prior: The joint density of their draws, in which priors may depend on one another.
        model: The name of the model's class.
    """

    data: dict[str, Tensor]
    priors: dict[str, _Probe]
    log_prior: Tensor
    model: str

    @classmethod
    def of(cls, problem: Problem) -> "Fingerprint":
        """That of a problem. The random stream stays where it is."""
        space = problem.space
        with preserve_rng_state(problem.signature.device):
            points = space.draw(_PROBES)
        free, values = space.packing.unpack(points), space.parameters(points)
        densities = _log_densities(space, values)
        priors = {k: _Probe(free[k].cpu(), values[k].cpu(), densities[k].cpu()) for k in free}
        data = {name: x.clone() for name, x in _data_of(problem).items()}
        return cls(
            data, priors, space.log_prior(points).cpu(), type(problem.example.model).__name__
        )

    def until(self, stop: int) -> "Fingerprint":
        """That of the first rows."""
        return replace(self, data={name: x[:stop].clone() for name, x in self.data.items()})

    def require_match(self, problem: Problem, where: str, *, may_grow: bool = False) -> None:
        """Refuse a problem that differs. `where` is as in "on rank 0"."""
        self._require_priors(problem.space, where)
        if (model := type(problem.example.model).__name__) != self.model:
            raise ValueError(f"build makes a {model}, but made a {self.model} {where}")
        data, length = _data_of(problem), len(self.data["y"])
        if set(data) != set(self.data):
            raise ValueError(f"the data are {sorted(data)}, but were {sorted(self.data)} {where}")
        if len(data["y"]) < length or (len(data["y"]) > length and not may_grow):
            advice = "; pass the whole series, with the new rows at its end" if may_grow else ""
            raise ValueError(f"y has {len(data['y'])} rows, but had {length} {where}{advice}")
        for name, old in self.data.items():
            _require_rows(name, data[name][:length], old.cpu(), where)

    def _require_priors(self, space: Space, where: str) -> None:
        if (names := list(space.packing.shapes)) != list(self.priors):
            raise ValueError(f"the priors are of {names}, but were of {list(self.priors)} {where}")
        with preserve_rng_state(torch.device("cpu")):
            like = space.draw(1)
        for name, probe in self.priors.items():
            kind = space.packing.shapes[name], space.packing.dtypes[name]
            if kind != (probe.free.shape[1:], probe.free.dtype):
                raise ValueError(
                    f"the prior of {name!r} differs in shape or dtype from that {where}"
                )
        free = {name: probe.free.to(like.device) for name, probe in self.priors.items()}
        points = space.packing.pack(free)
        values = space.parameters(points)
        saved = {name: probe.values.to(like.device) for name, probe in self.priors.items()}
        for name, probe in self.priors.items():
            if not _is_close(values[name], probe.values, 0.0):
                raise ValueError(f"the prior of {name!r} differs in its support from that {where}")
        for name, found in _log_densities(space, saved).items():
            if not _is_close(found, self.priors[name].log_densities, 1.0):
                raise ValueError(f"the prior of {name!r} differs from that {where}")
        if not _is_close(space.log_prior(points), self.log_prior, 1.0):
            raise ValueError(f"the priors depend on one another otherwise than {where}")


def _log_densities(space: Space, values: dict[str, Tensor]) -> dict[str, Tensor]:
    with set_validation(False):
        return {name: log_density(space.priors[name], x) for name, x in values.items()}


def _is_close(new: Tensor, old: Tensor, floor: float) -> bool:
    """Within the tolerance, as a share of the typical size of `old`, or of `floor`."""
    scale = max(float(old.nan_to_num(0, 0, 0).abs().median()), floor)
    return new.shape == old.shape and torch.allclose(
        new.cpu(), old.cpu(), _TOLERANCE / 10, _TOLERANCE * scale, equal_nan=True
    )


def _require_rows(name: str, new: Tensor, old: Tensor, where: str) -> None:
    if new.shape != old.shape:
        shapes = tuple(new.shape[1:]), tuple(old.shape[1:])
        raise ValueError(f"a row of {name} has shape {shapes[0]}, but had {shapes[1]} {where}")
    differs = (new != old) & ~(new.isnan() & old.isnan())
    if differs.any():
        raise ValueError(f"{name} differs at step {int(differs.nonzero()[0, 0])} from that {where}")


def _data_of(problem: Problem) -> dict[str, Tensor]:
    y, dtype = problem.data.y, problem.signature.dtype
    assert y is not None
    inputs = to_dtype_and_device(problem.data.inputs, dtype, torch.device("cpu"))
    return {"y": y[:, 0].detach().to("cpu", dtype)} | _named("inputs", inputs)


def _named(name: str, inputs: object) -> dict[str, Tensor]:
    if not isinstance(inputs, dict):
        return {name: inputs.detach()} if isinstance(inputs, Tensor) else {}
    parts = (_named(f"{name}[{key!r}]", part) for key, part in inputs.items())
    return {label: leaf for part in parts for label, leaf in part.items()}
