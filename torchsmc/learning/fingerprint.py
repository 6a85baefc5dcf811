"""A record of a problem, to check that another has the same data, priors and model."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..distributions.densities import log_density
from ..moved import old_names
from ..tensors.arrays import to_dtype_and_device
from ..tensors.context import set_validation
from ..tensors.rng_streams import preserve_rng_state
from ..tensors.warn import warn
from .model_record import ModelRecord
from .parameter_space import ParameterSpace
from .problem import Problem

_NUM_DRAWS = 64
_TOLERANCE = 1e-4  # Another machine may round a density differently.


class _PriorSample(NamedTuple):
    """Draws from a prior, and their densities, by which the prior is recognised.

    The prior itself is not kept: it may not pickle, and one prior can be written in many ways.

    Attributes:
        unconstrained: The draws, on the unconstrained scale.
        values: The same draws, as values of the parameter.
        log_densities: The prior's log density at `values`.
    """

    unconstrained: Tensor
    values: Tensor
    log_densities: Tensor


@dataclass(frozen=True, eq=False)
class ProblemFingerprint:
    """What identifies a problem. Its tensors are on the CPU.

    Attributes:
        data: A copy of `y` and of each input, in the model's dtype, under its name in messages.
        priors: A sample from the prior of each parameter.
        log_prior: The joint log density of those samples, which shows how the priors depend on
            one another.
        model: The name of the model's class.
        record: How the model behaves. Without one, a model is known by its name alone.
    """

    data: dict[str, Tensor]
    priors: dict[str, _PriorSample]
    log_prior: Tensor
    model: str
    record: ModelRecord | None = None

    @classmethod
    def of(
        cls, problem: Problem, record: ModelRecord | None, stop: int | None = None
    ) -> "ProblemFingerprint":
        """Return the fingerprint of the steps before `stop`. The random stream is not advanced."""
        space = problem.space
        with preserve_rng_state(problem.signature.device):
            points = space.draw(_NUM_DRAWS)
        unconstrained = space.packing.unpack(points)
        values = space.parameters(points)
        log_densities = _log_densities(space, values)
        priors = {
            name: _PriorSample(x.cpu(), values[name].cpu(), log_densities[name].cpu())
            for name, x in unconstrained.items()
        }
        data = {name: x[:stop].clone() for name, x in _data_of(problem).items()}
        model = type(problem.example.model).__name__
        return cls(data, priors, space.log_prior(points).cpu(), model, record)

    def to_dict(self) -> dict[str, Any]:
        """Return the fingerprint as it is stored in a bookmark."""
        priors = {name: sample._asdict() for name, sample in self.priors.items()}
        return vars(self) | {"priors": priors, "record": self.record and self.record._asdict()}

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> "ProblemFingerprint":
        """Invert `to_dict`."""
        priors = {name: _PriorSample(**sample) for name, sample in saved["priors"].items()}
        record = ModelRecord(**saved["record"]) if "record" in saved else None
        fields: dict[str, Any] = saved | {"priors": priors, "record": record}
        return cls(**fields)

    def require_match(
        self, problem: Problem, where: str, *, may_grow: bool = False, same_code: bool = False
    ) -> None:
        """Raise a ValueError if `problem` differs from the one that was recorded.

        Args:
            problem: The problem to check.
            where: Names the recorded problem in messages, as in "on rank 0".
            may_grow: Allow more rows at the end of the data.
            same_code: Whether the model cannot have been rewritten, so that any difference in it is
                an error.
        """
        self._require_same_priors(problem.space, where)
        data = _data_of(problem)
        if set(data) != set(self.data):
            raise ValueError(f"the data are {sorted(data)}, but were {sorted(self.data)} {where}")
        length, old_length = len(data["y"]), len(self.data["y"])
        if length < old_length or (length > old_length and not may_grow):
            advice = "; pass the whole series, with the new rows at its end" if may_grow else ""
            raise ValueError(f"y has {length} rows, but had {old_length} {where}{advice}")
        for name, old in self.data.items():
            _require_same_rows(name, data[name][:old_length], old.cpu(), where)
        self._require_same_model(problem, where, same_code)

    def _require_same_model(self, problem: Problem, where: str, same_code: bool) -> None:
        difference = self.record and self.record.difference(problem)
        if self.record is not None and difference is None:
            return
        if (model := type(problem.example.model).__name__) != self.model:
            raise ValueError(f"build makes a {model}, but made a {self.model} {where}")
        if difference is None:
            return
        found = f"at the same parameters, {difference.description} than {where}"
        if difference.is_certain or same_code:
            raise ValueError(f"build makes another model, or a constant has changed: {found}")
        warn(
            f"build may make another model: {found}. If the model or a constant has changed, this "
            "fit is wrong, so start a new one. If the code was only rewritten, all is well."
        )

    def _require_same_priors(self, space: ParameterSpace, where: str) -> None:
        if (names := list(space.packing.shapes)) != list(self.priors):
            raise ValueError(f"the priors are of {names}, but were of {list(self.priors)} {where}")
        with preserve_rng_state(torch.device("cpu")):
            device = space.draw(1).device
        unconstrained = {name: old.unconstrained.to(device) for name, old in self.priors.items()}
        for name, x in unconstrained.items():
            if x.shape[1:] != space.packing.shapes[name] or x.dtype != space.packing.dtypes[name]:
                raise ValueError(
                    f"the prior of {name!r} differs in shape or dtype from that {where}"
                )
        points = space.packing.pack(unconstrained)
        values = space.parameters(points)
        for name, old in self.priors.items():
            if not _is_close(values[name], old.values, min_scale=0.0):
                raise ValueError(f"the prior of {name!r} differs in its support from that {where}")
        old_values = {name: old.values.to(device) for name, old in self.priors.items()}
        for name, log_densities in _log_densities(space, old_values).items():
            if not _is_close(log_densities, self.priors[name].log_densities, min_scale=1.0):
                raise ValueError(f"the prior of {name!r} differs from that {where}")
        if not _is_close(space.log_prior(points), self.log_prior, min_scale=1.0):
            raise ValueError(f"the priors depend on one another differently from those {where}")


def _log_densities(space: ParameterSpace, values: dict[str, Tensor]) -> dict[str, Tensor]:
    with set_validation(False):
        return {name: log_density(space.priors[name], x) for name, x in values.items()}


def _is_close(new: Tensor, old: Tensor, min_scale: float) -> bool:
    """Compare with a tolerance relative to the median size of `old`, or to `min_scale` if more."""
    scale = max(float(old.nan_to_num(0, 0, 0).abs().median()), min_scale)
    return new.shape == old.shape and torch.allclose(
        new.cpu(), old.cpu(), rtol=_TOLERANCE / 10, atol=_TOLERANCE * scale, equal_nan=True
    )


def _require_same_rows(name: str, new: Tensor, old: Tensor, where: str) -> None:
    if new.shape != old.shape:
        shape, old_shape = tuple(new.shape[1:]), tuple(old.shape[1:])
        raise ValueError(f"a row of {name} has shape {shape}, but had {old_shape} {where}")
    differs = (new != old) & ~(new.isnan() & old.isnan())
    if differs.any():
        raise ValueError(f"{name} differs at step {int(differs.nonzero()[0, 0])} from that {where}")


def _data_of(problem: Problem) -> dict[str, Tensor]:
    """Return `y` and each input, on the CPU and in the model's dtype, and any times."""
    y, dtype = problem.data.y, problem.signature.dtype
    assert y is not None
    inputs = to_dtype_and_device(problem.data.inputs, dtype, torch.device("cpu"))
    tensors = {"y": y[:, 0].detach().to("cpu", dtype)} | _labelled_tensors("inputs", inputs)
    if (spacing := problem.data.spacing) is not None and spacing.times is not None:
        tensors |= {"the gap": spacing.gaps, "the time": spacing.times}
        tensors["the number of sub-steps"] = spacing.counts
        tensors |= _labelled_tensors("covariates", spacing.covariates_at(spacing.times))
    return tensors


def _labelled_tensors(label: str, inputs: object) -> dict[str, Tensor]:
    """Flatten nested dicts of tensors, with keys such as `inputs['price']`."""
    if not isinstance(inputs, dict):
        return {label: inputs.detach()} if isinstance(inputs, Tensor) else {}
    tensors: dict[str, Tensor] = {}
    for key, part in inputs.items():
        tensors |= _labelled_tensors(f"{label}[{key!r}]", part)
    return tensors


__getattr__ = old_names(__name__)
