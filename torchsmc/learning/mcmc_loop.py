"""The sampling loop of `pmmh` and `particle_gibbs`, with resuming, several ranks and Ctrl-C."""

import math
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import Field, dataclass, replace
from itertools import islice
from typing import Any, ClassVar, NamedTuple, Protocol, Self, TypeVar

import torch
from torch import Tensor

from ..tensors.arrays import Array
from ..tensors.checks import check_count
from ..tensors.progress import ProgressBar
from ..tensors.pytree import UserState, tree_map
from ..tensors.rng_streams import current_stream, use_stream
from ..tensors.warn import warn
from .bookmark import pack_bookmark
from .distributed.ranks import Ranks
from .fingerprint import ProblemFingerprint
from .mcmc.convergence import check_mixing
from .problem import Problem
from .results import Chains
from .resuming import resolve_count

_SECONDS_TO_CATCH_UP = 10  # After Ctrl-C, torchrun gives its ranks 30 seconds to exit.


class ChainState(Protocol):
    """The state of a batch of warmed-up chains, between two draws.

    It is a dataclass. A field that is a tensor, or a dict of tensors, has a row for each chain.
    """

    __dataclass_fields__: ClassVar[dict[str, Field[object]]]

    @property
    def points(self) -> Tensor:
        """The unconstrained parameters, `(chains, d)`."""

    @property
    def acceptance_rate(self) -> Tensor:
        """The acceptance rate since warm-up, `(chains,)`."""

    def draws(self, problem: Problem) -> Iterator[Self]:
        """Yield the state after each further draw, without end."""

    def to_dict(self) -> dict[str, Any]:
        """Return the state as it is stored in a bookmark."""


S = TypeVar("S", bound=ChainState)


@dataclass(frozen=True, kw_only=True)
class MCMCOptions:
    """The arguments that `pmmh` and `particle_gibbs` have in common.

    Attributes:
        sampler: The name of the function that was called.
        saved: What `read_bookmark` returned for `resume`.
    """

    sampler: str
    num_samples: int
    warmup_steps: int
    num_chains: int | None
    initial_params: Mapping[str, Array] | None
    seed: int | None
    progress: bool | None
    resume: Chains | None
    saved: dict[str, Any] | None

    def __post_init__(self) -> None:
        check_count("warmup_steps", self.warmup_steps, least=0)
        check_count("num_samples", self.num_samples)

    @property
    def total_chains(self) -> int:
        """The number of chains on all the ranks together."""
        earlier = None if self.resume is None else len(self.resume.acceptance_rate)
        return resolve_count("num_chains", self.num_chains, earlier, default=4, least=1)

    @property
    def earlier_draws(self) -> int:
        """The number of draws that each chain has already."""
        return 0 if self.resume is None else _num_draws(self.resume)

    @property
    def stream_name(self) -> str:
        """The name of the random stream. A fit resumed with its first seed gets new numbers."""
        suffix = f" from draw {self.earlier_draws}" if self.earlier_draws else ""
        return self.sampler + suffix


def draw_chains(
    options: MCMCOptions,
    problem: Problem,
    ranks: Ranks,
    *,
    warm_up: Callable[[Problem, int, int, Mapping[str, Array] | None, ProgressBar], S],
    from_dict: Callable[[dict[str, Any]], S],
    on_resume: Callable[[S], S],
    record: Callable[[S], dict[str, UserState]],
) -> Chains:
    """Run this rank's chains, and return the draws of all the ranks, after any earlier draws.

    Call it inside `ranks.sampling`.

    Args:
        options: The sampler's arguments.
        problem: What `make_problem` returned.
        ranks: The processes that share the chains.
        warm_up: Takes the problem, the numbers of chains and of steps, the initial parameters and
            a progress bar, and returns warmed-up chains.
        from_dict: The inverse of `ChainState.to_dict`.
        on_resume: Adapts resumed chains to the settings that this call may have changed.
        record: Returns what a draw adds to each field of `Chains` but `samples`, chains first.
    """
    saved, device = options.saved, problem.signature.device
    shard = ranks.share(options.total_chains, "chains")
    _require_agreement(options, problem, ranks)
    warmup_steps = int(options.warmup_steps) if saved is None else 0
    state: S | None = None
    records: list[dict[str, UserState]] = []

    def draw_until(num_draws: int, bar: ProgressBar, deadline: float = math.inf) -> None:
        nonlocal state
        assert state is not None
        for new_state in islice(state.draws(problem), num_draws - len(records)):
            records.append({"points": new_state.points, **record(new_state)})
            state = new_state
            bar.update()
            if time.monotonic() > deadline:
                break

    title = "PMMH" if options.sampler == "pmmh" else "particle Gibbs"
    with (
        _resumed_stream(options, ranks, device),
        ranks.progress_bar(warmup_steps + options.num_samples, options.progress, title) as shown,
    ):
        bar = _PollingBar(shown, ranks)
        if saved is not None:
            states = [from_dict(chains) for chains in _saved_chains(saved, device)]
            state = _state_of_this_rank(states, shard, ranks)
        with ranks.until_interrupted():
            if state is None:
                initial_params = _initial_params_of_this_rank(options, problem, ranks)
                num_chains = shard.stop - shard.start
                state = warm_up(problem, num_chains, warmup_steps, initial_params, bar)
            else:
                state = on_resume(state)
            draw_until(options.num_samples, bar)
        if ranks.interrupted:
            # The ranks stopped at different draws. The slower ones get a moment to catch up.
            longest = max(ranks.all_gather(len(records), device))
            with ranks.until_interrupted():
                if state is not None:
                    draw_until(longest, bar, time.monotonic() + _SECONDS_TO_CATCH_UP)
            del records[ranks.all_min(len(records)) :]
        stream = current_stream(device)
    if not records:
        if options.resume is None:
            raise KeyboardInterrupt
        return replace(options.resume, interrupted=True)
    assert state is not None
    ends = ranks.all_gather((state, stream), device)
    contents = {
        "sampler": options.sampler,
        "fingerprint": ProblemFingerprint.of(problem).to_dict(),
        "num_particles": problem.example.num_particles,
        "ranks": {
            rank: {"chains": state.to_dict(), "stream": stream}
            for rank, (state, stream) in enumerate(ends)
        },
    }
    draws = ranks.concat_shards(
        tree_map(lambda *x: torch.stack(x, 1), *records), options.total_chains
    )
    draws["samples"] = problem.space.parameters(draws.pop("points"))
    return Chains(
        **_after_earlier_draws(draws, options.resume),
        acceptance_rate=torch.cat([state.acceptance_rate for state, _ in ends]),
        columns=problem.data.columns,
        interrupted=len(records) < options.num_samples,
        bookmark=pack_bookmark(contents),
    )


def final_points(chains: Chains, device: torch.device) -> Tensor:
    """Return the unconstrained parameters at which `draw_chains` stopped, `(chains, d)`."""
    assert chains.bookmark is not None
    ranks = chains.bookmark["ranks"].values()
    return torch.cat([rank["chains"]["points"] for rank in ranks]).to(device)


def warn_of_poor_chains(chains: Chains, sampler: str, advice: str) -> None:
    """Warn if the chains were interrupted, or have not mixed."""
    if chains.interrupted:
        warn(f"interrupted: these are the first {_num_draws(chains)} draws; continue with resume=")
    check_mixing(chains.samples, sampler, f"{advice} To add draws, pass these chains as resume=.")


class _PollingBar(NamedTuple):
    """A progress bar that checks, at each update, whether another rank has failed or stopped."""

    bar: ProgressBar
    ranks: Ranks

    def update(self, n: int = 1, /) -> None:
        self.bar.update(n)
        self.ranks.poll()


def _num_draws(chains: Chains) -> int:
    return next(iter(chains.samples.values())).shape[1]


def _require_agreement(options: MCMCOptions, problem: Problem, ranks: Ranks) -> None:
    """Raise unless every rank has the same problem, settings and fit to resume."""
    position = None
    if options.saved is not None:
        first_point = options.saved["ranks"][0]["chains"]["points"][0]
        position = f"at draw {options.earlier_draws}, at {first_point.tolist()}"
    ranks.require_agreement(
        problem, num_samples=options.num_samples, num_chains=options.total_chains, resume=position
    )


def _resumed_stream(
    options: MCMCOptions, ranks: Ranks, device: torch.device
) -> AbstractContextManager[None]:
    """Continue this rank's saved random stream, given no seed and as many ranks as before."""
    saved = options.saved
    if saved is None or options.seed is not None or len(saved["ranks"]) != ranks.size:
        return nullcontext()
    return use_stream(saved["ranks"][ranks.rank]["stream"], device)


def _initial_params_of_this_rank(
    options: MCMCOptions, problem: Problem, ranks: Ranks
) -> Mapping[str, Array] | None:
    if options.initial_params is None or ranks.size == 1:
        return options.initial_params
    points = problem.space.to_points(options.initial_params, options.total_chains)
    return problem.space.parameters(points[ranks.share(options.total_chains, "chains")])


def _saved_chains(saved: dict[str, Any], device: torch.device) -> list[dict[str, Any]]:
    """Return the stored state of each rank's chains, with its tensors on `device`."""

    def to_device(value: object) -> object:
        return value.to(device) if isinstance(value, Tensor) else value

    return [tree_map(to_device, rank["chains"]) for rank in saved["ranks"].values()]


def _state_of_this_rank(states: list[S], shard: slice, ranks: Ranks) -> S:
    """Return this rank's chains, from the saved states of a possibly different number of ranks.

    The tuned moves of any rank leave the posterior invariant, so they can serve any chain. They
    are taken from the rank with the fewest per-chain fields, since every rank has those fields.
    """
    if len(states) == ranks.size:
        return states[ranks.rank]
    template = min(states, key=lambda state: len(_per_chain_fields(state)))
    fields = {
        name: tree_map(lambda *x: torch.cat(x)[shard], *(getattr(state, name) for state in states))
        for name in _per_chain_fields(template)
    }
    return replace(template, **fields)


def _per_chain_fields(state: ChainState) -> list[str]:
    return [name for name, value in vars(state).items() if isinstance(value, Tensor | dict)]


def _after_earlier_draws(
    draws: dict[str, UserState], resume: Chains | None
) -> dict[str, UserState]:
    """Append `draws`, which are keyed by the fields of `Chains`, to those of the resumed fit."""
    if resume is None:
        return draws
    earlier = {name: getattr(resume, name) for name in draws}
    return tree_map(lambda new, old: torch.cat([old.to(new), new], 1), draws, earlier)
