"""A record of how a model behaves, by which another model or a changed constant is noticed.

A few paths are simulated at fixed parameters, and kept with their densities. A model is the same
if it gives those paths the same densities, however it is written. A simulator has no density, so
its seeded draws from each kept state are compared. Those also change if the same distribution is
drawn from in another way, so a difference in them is only a doubt.
"""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

import torch
from torch import Size, Tensor

from ..data.series import Series
from ..distributions.families import is_distribution
from ..filters.abc import ABCFilter
from ..model.adapter import BoundModel
from ..model.joint_density import StepDensity
from ..model.method_output import MethodOutput
from ..model.properties import Property, properties_of
from ..tensors.context import model_context
from ..tensors.particles import tree_stack
from ..tensors.pytree import State, flatten_with_paths, leaves, tree_map
from ..tensors.rng_streams import new_stream, use_stream
from .problem import Problem

_NUM_POINTS, _NUM_PATHS = 2, 2
_MAX_STEPS = 1000
_MAX_BYTES = 2**24
_TOLERANCE = 1e-4
_ROUNDING = 4 * torch.finfo(torch.float32).eps

Readings = dict[str, Tensor]
"""Flat tensors, under "<method> <kind>". The kind is "density", "parts" or "draws"."""


class Difference(NamedTuple):
    """How a model differs from a record: in words, and whether a mere rewriting is ruled out."""

    description: str
    is_certain: bool


class ModelRecord(NamedTuple):
    """Paths of a model, and what it gave along them. The tensors are on the CPU.

    Attributes:
        points: The unconstrained parameters, `(count, d)`.
        paths: The states, `(steps, paths, count, *batch, *event)`.
        readings: The densities and draws of all the steps.
        device: The type of the device, on which the draws depend.
    """

    points: Tensor
    paths: State
    readings: Readings
    device: str

    @classmethod
    def of(cls, problem: Problem, points: Tensor, stop: int) -> "ModelRecord | None":
        """Record the steps before `stop`, at the first few `points`, if the model is repeatable."""
        points = points[:_NUM_POINTS].to(problem.signature.device)
        signature = problem.signature_for(len(points))
        if not properties_of(signature).holds(Property.REPEATABLE):
            return None
        stop = min(stop, _MAX_STEPS, max(2, _MAX_BYTES // signature.bytes_for(_NUM_PATHS)))
        paths, readings = _read(problem, points, None, stop)
        if not paths:
            return None
        on_cpu = tree_map(Tensor.cpu, tree_stack(paths))
        return cls(points.cpu(), on_cpu, readings, signature.device.type)

    def difference(self, problem: Problem) -> Difference | None:
        """Return how the model of `problem` differs from the recorded one, or None."""
        signature = problem.signature
        leading = 3 + len(signature.batch)
        shapes = tree_map(lambda x: tuple(x.shape[leading:]), self.paths)
        if shapes != tree_map(lambda part: tuple(part.shape), signature.state):
            return Difference("the state has other parts or shapes", is_certain=False)
        new = self._replay(problem, self.points, self.paths)
        doubt, nudged = None, None
        for method in ("initial", "transition", "likelihood", "the ABC kernel"):
            labels = [f"{method} {kind}" for kind in ("density", "parts", "draws")]
            if not any(label in self.readings or label in new for label in labels):
                continue
            label = next((x for x in labels if x in self.readings and x in new), None)
            is_drawn = label == labels[-1]
            if label is None:
                doubt = Difference(f"{method} has another form", is_certain=False)
                continue
            gap = _relative_gap(new[label], self.readings[label])
            if gap <= _TOLERANCE or (is_drawn and signature.device.type != self.device):
                continue
            # Rewritten code rounds differently. The model's own response to rounding is allowed.
            nudged = nudged or self._replay(
                problem, _nudge(self.points), tree_map(_nudge, self.paths)
            )
            allowed = 4 * _relative_gap(nudged.get(label, torch.empty(0)), new[label])
            if gap > allowed and not is_drawn:
                return Difference(f"{method} gives other densities or values", is_certain=True)
            if gap > allowed or allowed == torch.inf:
                doubt = Difference(f"{method} gives other draws or values", is_certain=False)
        return doubt

    def _replay(self, problem: Problem, points: Tensor, paths: State) -> Readings:
        signature = problem.signature
        paths = tree_map(lambda part, x: x.to(signature.device, part.dtype), signature.state, paths)
        return _read(problem, points.to(signature.device), paths, len(leaves(paths)[0]))[1]


def _read(
    problem: Problem, points: Tensor, paths: State | None, stop: int
) -> tuple[list[State], Readings]:
    """Return the state of each step before `stop`, and the readings of all those steps.

    The paths are drawn if they are not given. They ignore the data, so they may reach a state at
    which the model raises. They then end there.
    """
    states, parts = [], defaultdict(list)
    with suppress(Exception), use_stream(new_stream(0, "model record"), problem.signature.device):
        pf = problem.filter_at(points)
        if isinstance(pf, ABCFilter):  # Its kernel is a part of the likelihood.
            widths = torch.as_tensor(pf.bandwidth).expand(problem.signature.observation_shape)
            sign = 1 if pf.kernel == "gaussian" else -1
            parts["the ABC kernel parts"].append(sign * widths.flatten().float())
        model = BoundModel(pf.model, problem.signature_for(len(points)))
        model.masks_draws = True
        series = Series(problem.rows(len(points)), model.signature)
        with model_context(model.signature.dtype, model.signature.device):
            for x, readings in islice(_steps(model, series, paths), stop):
                states.append(x)
                for label, tensor in readings.items():
                    parts[label].append(tensor)
    return states, {label: torch.cat(tensors).cpu() for label, tensors in parts.items()}


def _steps(
    model: BoundModel, series: Series, paths: State | None
) -> Iterator[tuple[State, Readings]]:
    """Yield each step's state, and its readings."""
    signature, x = model.signature, None
    shape = Size([_NUM_PATHS, *signature.batch])
    for row in range(len(series)):
        y, step = series[row]
        density = StepDensity(model, x, step)
        prior, method = density.prior, density.prior.method
        drawn = prior.draw(shape)
        factors = prior.add_factors_and_scores(torch.zeros(shape), drawn)
        x = drawn if paths is None else tree_map(lambda path, row=row: path[row], paths)
        readings = {f"{method} draws": [*_in_order(drawn), factors]}
        if method not in signature.simulators | signature.random:
            readings[f"{method} density"] = [density.log_prior(x).expand(shape)]
        elif method not in signature.random and method not in signature.scripts:
            readings[f"{method} parts"] = _read_parts(prior, x, drawn, shape)
        is_observed = y.seen is None or y.seen.any()
        if is_observed and "likelihood" in signature.simulators:
            likelihood = model.distribution("likelihood", x, step)
            readings["likelihood draws"] = [likelihood.draw_observation(shape, y.seen)]
        elif is_observed:
            kind = "draws" if "likelihood" in signature.random else "density"
            readings[f"likelihood {kind}"] = [model.log_likelihood(x, y, step).expand(shape)]
        yield x, {k: torch.cat([x.flatten().float() for x in v]) for k, v in readings.items()}


def _read_parts(prior: MethodOutput, x: State, drawn: State, shape: Size) -> list[Tensor]:
    """Return the density of each part that is a distribution, and the value of each other part."""
    return [
        prior.density_of(part, kept, None).expand(shape) if is_distribution(part) else value
        for part, kept, value in zip(*map(_in_order, (prior.parts, x, drawn)), strict=True)
    ]


def _in_order(state: State) -> list[Tensor]:
    """Return the parts of a state in an order that does not depend on that of a dict's keys."""
    parts = flatten_with_paths(state)
    return [parts[key] for key in sorted(parts, key=str)]


def _nudge(x: Tensor) -> Tensor:
    """Change each entry that is not a whole number by about its rounding error."""
    if not x.is_floating_point():
        return x
    signs = torch.arange(x.numel(), device=x.device).view(x.shape).float().square().sin().sign()
    return x.where(x == x.round(), x * (1 + _ROUNDING * signs))


def _relative_gap(new: Tensor, old: Tensor) -> float:
    """Return the largest difference, relative to 1 + |old|. A lone NaN or infinity gives inf."""
    if new.shape != old.shape:
        return torch.inf
    is_same = (new == old) | (new.isnan() & old.isnan())
    gaps = ((new - old).abs() / (1 + old.abs())).nan_to_num(torch.inf, torch.inf)
    return float(gaps.masked_fill(is_same, 0).max())
