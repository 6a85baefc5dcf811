"""Checks the model of a loop against Pyro's own density of the program, on random paths."""

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import chain, repeat
from typing import Any

import torch
from pyro.distributions.util import scale_and_mask
from pyro.poutine import Trace
from pyro.poutine.messenger import Messenger
from torch import Size, Tensor

from ...tensors.pyro_compat import is_deterministic
from ..sites import sample_sites, site_log_density
from .batching import Layout
from .errors import refusal
from .merging import Plan
from .recording import Recording
from .series import LoopData
from .step import Site, draw_site
from .watching import Watcher

_TOLERANCE = 1e-3


def prove(
    data: LoopData, written: Sequence[dict[str, str]], traces: Sequence[Trace], scale: float
) -> None:
    """Raise unless each site has Pyro's log density, at each step of two paths.

    Each particle follows one path. They swap paths at random, separately for each series, as
    resampling would have them do. So the series must also be independent.

    Args:
        data: The model and its tensors.
        written: For each step, the program's name for each site of the model.
        traces: Two runs of the program itself, with the same values outside the loop.
        scale: The scale of the plates around the loop, which the model leaves out.
    """
    methods, batch = data.plan.methods, data.recording.batch
    swapped = torch.zeros(batch, dtype=torch.bool, device=data.device)
    state: dict[str, Tensor] = {}
    for t, names in enumerate(written):
        swaps = torch.rand(batch, device=data.device) < 0.5
        swapped = swapped ^ swaps
        state = {name: _swap(x, swaps) for name, x in state.items()}
        check = partial(_check_site, data, t, names, traces, scale, swapped)
        method = methods.transition if t else methods.initial
        state = method.broadcast(method.run(data.parameters, data.row(t), state, check), Size([2]))
        methods.likelihood.run(data.parameters, data.row(t), state, check)


def _check_site(
    data: LoopData,
    t: int,
    names: dict[str, str],
    traces: Sequence[Trace],
    scale: float,
    swapped: Tensor,
    site: Site,
) -> Tensor | None:
    """Compare the density of one site with Pyro's, and return the site's value on the paths."""
    batch = data.recording.batch
    if site.name not in names:  # This pass lacks it, so any value will do.
        is_observed = site.name in data.observations
        return None if is_observed else draw_site(Size([2, *batch]), site)
    name = names[site.name]
    if not all(name in trace for trace in traces):
        raise refusal(f"only some runs of the program have the site {name!r}")
    messages: list[Any] = [trace.nodes[name] for trace in traces]
    densities = [
        scale_and_mask(x["fn"].log_prob(x["value"]), x["scale"] / scale, x["mask"])
        for x in messages
    ]
    shape = torch.broadcast_shapes(densities[0].shape, batch)

    def on_paths(values: list[Tensor], event: Size) -> Tensor:
        layout = Layout.of_site(batch, shape, event)
        return _swap(torch.stack([layout.to_filter(x, x.dim()) for x in values]), swapped)

    value = site.value
    if site.name in data.observations:
        if not messages[0]["is_observed"]:
            return None
        value = data.observations[site.name][t].to(torch.as_tensor(messages[0]["value"]).dtype)
    elif value is None:
        value = on_paths([x["value"] for x in messages], messages[0]["fn"].event_shape)
    own_scale = 1.0 if site.scale is None else site.scale
    found = scale_and_mask(site.distribution.log_prob(value), own_scale, site.mask)
    expected = on_paths(densities, Size()).to(found.dtype)
    if not torch.allclose(found, expected, _TOLERANCE, _TOLERANCE, equal_nan=True):
        raise refusal(
            f"the step that it found does not have Pyro's density at the site {name!r}. The series "
            "of a plate around the loop may depend on each other, a tensor may be changed in place "
            "after a site or a view has taken it, or TorchScript may hide a computation"
        )
    return value


def _swap(pair: Tensor, where: Tensor) -> Tensor:
    """Swap two particles, `(2, *batch, *event)`, in some batch elements."""
    mask = where.reshape(where.shape + (1,) * (pair.dim() - 1 - where.dim()))
    return torch.where(mask, pair.flip(0), pair)


def written_names(plan: Plan, loop: Recording) -> list[dict[str, str]]:
    """Return for each pass of a whole loop the program's own name for each site of a plan."""
    names = chain(plan.names, repeat(plan.names[-1]))
    return [
        dict(zip(ours, (x.name for x in one.statements), strict=True))
        for ours, one in zip(names, loop.passes, strict=False)
    ]


def have_same_densities(first: Trace, second: Trace) -> bool:
    """Return whether the sites that two traces share have the same log densities in both."""
    ours, theirs = sample_sites(first), sample_sites(second)
    return all(
        torch.allclose(site_log_density(site), site_log_density(theirs[name]), equal_nan=True)
        for name, site in ours.items()
        if name in theirs
    )


def moved_from_round_numbers(watcher: Watcher) -> dict[str, Tensor]:
    """Return other values for the parameters and latent sites that have entries at 0, 1/2 or 1.

    A fit often starts there. A coefficient of zero would hide from `prove` whatever it multiplies.
    """
    moved = {}
    for name in watcher.continuous:
        x = watcher.values[name]
        is_round = ((x - 0.5).abs() < 0.01) | (x.abs() < 0.01) | ((x - 1).abs() < 0.01)
        if x.is_floating_point() and is_round.any():
            moved[name] = torch.where(is_round, 0.22 + 0.7 * x, x)  # This lies in (0, 1).
    return moved


class Replay(Messenger):
    """Repeats what a watched run did outside its loops, and draws a new path inside them.

    Args:
        watcher: The run.
        seed: The seed of the path.
        changes: Values that replace those of the run, by name.
    """

    def __init__(
        self, watcher: Watcher, seed: int, changes: Mapping[str, Tensor] | None = None
    ) -> None:
        super().__init__()
        self._watcher = watcher
        self._seed: int | None = seed
        self._values = {**watcher.values, **(changes or {})}

    def __enter__(self) -> Any:
        torch.set_rng_state(self._watcher.streams[None])
        return super().__enter__()

    def _process_message(self, msg: Any) -> None:
        name = msg["name"]
        if name in self._values and msg["type"] in ("sample", "param"):
            if msg["type"] == "param" or not is_deterministic(msg):
                msg["value"] = self._values[name]
            if name in self._watcher.enumerated:
                msg["infer"] = self._watcher.enumerated[name]["infer"]
            torch.set_rng_state(self._watcher.streams[name])  # For draws outside any site.
        elif self._seed is not None and msg["type"] == "sample":
            torch.default_generator.manual_seed(self._seed)
            self._seed = None
