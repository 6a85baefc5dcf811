"""The `ParticleHMM` that stands for a loop, which gives its results under the sites' names."""

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import chain

import torch
from pyro import poutine
from torch import Size, Tensor

from ...core.config import FilterConfig
from ...filters.prepared import PreparedFilter
from ...gradients.estimators import Gradient
from ...results.forecast import Forecast
from ...results.sample import WeightedSample
from ...tensors.arrays import Inputs, Observations
from ...tensors.checks import check_count
from ...tensors.particles import tree_stack
from ..hmm import ParticleHMM, filter_arguments
from .forecasting import Future
from .names import IMPUTED, site_names
from .series import LoopData
from .step import Site, draw_site


class LoopHMM(ParticleHMM):
    """The distribution of the observations of a loop.

    Args:
        prepared: The filter.
        data: The loop's model and tensors.
        gradient: As for `ParticleHMM`.
        irregularity: Why the last recorded pass does not stand for later steps, or None.
    """

    def __init__(
        self, prepared: PreparedFilter, data: LoopData, gradient: Gradient, irregularity: str | None
    ) -> None:
        length, inputs = data.recording.length, data.columns or None
        super().__init__(prepared, length, params=data.parameters, inputs=inputs, gradient=gradient)
        self.loop = data
        self.irregularity = irregularity

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Simulate series, unless the data may be among the inputs."""
        if self.loop.columns:
            raise NotImplementedError(
                "this loop has inputs, which may be earlier observations. To simulate it, call the "
                "program with obs=None, or marginalize poutine.uncondition(program)."
            )
        return super().sample(sample_shape)

    def sample_states(self, value: Observations) -> dict[str, Tensor]:
        """See `ParticleHMM`."""
        return named(self.loop, super().sample_states(value))

    def filter_states(self, value: Observations) -> dict[str, Tensor]:
        """See `ParticleHMM`."""
        return named(self.loop, super().filter_states(value))

    def forecast(
        self,
        value: Observations,
        num_steps: int | None = None,
        *,
        times: object = None,
        num_samples: int = 1000,
        inputs: Inputs = None,
    ) -> Forecast:
        """See `ParticleHMM`. The program's own covariates must have rows for the future steps."""
        if inputs is not None or times is not None or num_steps is None:
            raise ValueError(
                "a program from marginalize takes num_steps, and no times or future_inputs. Pass "
                "it covariates that have rows for the steps to come."
            )
        if self.irregularity is not None:
            raise ValueError(
                f"this loop cannot be continued, because {self.irregularity}. Append NaN to the "
                "data, and use Predictive."
            )
        with poutine.block():
            end = self._call("run", filter_arguments(self, value)[0], progress=False).state
        particles = FilterConfig.of(self.pf).model_state(end.particles)
        last = WeightedSample(particles, end.log_weights).sample(num_samples)
        steps = Future(self.loop).steps(last, check_count("num_steps", num_steps))
        states, observations = (tree_stack([*part]) for part in zip(*steps, strict=True))
        return Forecast(named(self.loop, states), named(self.loop, observations))

    def posterior_predictive(self, value: Observations) -> dict[str, Tensor]:
        """Return a path of the states given the data, and the data with a draw in each gap."""
        loop, y = self.loop, filter_arguments(self, value)[0]
        with poutine.block():
            paths = self._call("smooth", y, num_paths=1, method="genealogy").paths
        path = {name: x[:, 0] for name, x in paths.items()}
        rows: list[dict[str, Tensor]] = []
        for t in range(loop.recording.length):
            rows.append({name: x[t] for name, x in loop.observations.items()})
            state = {name: x[t] for name, x in path.items()}
            has_gaps = any(x.isnan().any() or _is_split(loop, k) for k, x in rows[-1].items())
            if has_gaps:
                fill = partial(_fill_gaps, loop, t, state, rows[-1])
                loop.plan.methods.likelihood.run(loop.parameters, loop.row(t), state, fill)
        return named(loop, path | tree_stack(rows))


def prior_predictive(loop: LoopData) -> dict[str, Tensor]:
    """Return one path of a loop that observes nothing, with time first."""
    initial, transition, _ = loop.plan.methods
    choose = partial(draw_site, loop.recording.batch)
    states = [initial.run(loop.parameters, {}, {}, choose)]
    for t in range(1, loop.recording.length):
        states.append(transition.run(loop.parameters, loop.row(t), states[-1], choose))
    return named(loop, tree_stack([initial.broadcast(x, Size()) for x in states]))


def named(loop: LoopData, parts: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Return the parts that are sites, under the names that this run of the program gave them.

    Those differ from the plan's if they have another number in them, such as that of a sequence.
    """
    plan = loop.plan
    pairs = zip(chain(*plan.names), chain(*site_names(loop.recording)), strict=True)
    names = {ours: theirs + "'" * ours.count("'") for ours, theirs in pairs}
    wanted = [name for name in parts if name in plan.reported or name in plan.observations]
    suffixes = {name: "_observed" if _is_split(loop, name) else "" for name in wanted}
    return {names[name].removesuffix(suffixes[name]): parts[name] for name in wanted}


def _is_split(loop: LoopData, name: str) -> bool:
    """Return whether a site is the observed half of one with `obs_mask=`."""
    return name.endswith("_observed") and _imputed(name) in loop.plan.names[-1]


def _imputed(name: str) -> str:
    return name.removesuffix("_observed") + IMPUTED


def _fill_gaps(
    loop: LoopData, t: int, state: dict[str, Tensor], row: dict[str, Tensor], site: Site
) -> None:
    """Replace what is missing of a site in a step's `row`. It stays NaN if the pass lacks it."""
    present = loop.plan.names[min(t, len(loop.plan.names) - 1)]
    if site.name not in row:
        return
    y = row[site.name]
    missing = y.isnan()
    if _is_split(loop, site.name) and site.mask is not None:
        missing = missing | ~site.mask[(..., *[None] * len(site.distribution.event_shape))]
    if _imputed(site.name) in present:
        row[site.name] = torch.where(missing, state[_imputed(site.name)], y)
    elif site.name in present:
        row[site.name] = torch.where(missing, draw_site(loop.recording.batch, site), y)  # type: ignore[arg-type]
