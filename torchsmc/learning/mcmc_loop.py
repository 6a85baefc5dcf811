"""The sampling loop of `pmmh` and `particle_gibbs`, with resuming, several ranks and Ctrl-C."""

import math
import time
from collections.abc import Callable, Generator, Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import Field, dataclass, field, replace
from itertools import islice
from typing import Any, ClassVar, Protocol, TypeVar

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
from .entries import units_by_parameter
from .fingerprint import ProblemFingerprint
from .mcmc.convergence import check_mixing
from .model_record import ModelRecord
from .problem import Problem
from .results import Chains
from .resuming import resolve_count
from .unread_parameters import find_unread, warn_of_unread

_SECONDS_TO_CATCH_UP = 10  # After Ctrl-C, torchrun gives its ranks 30 seconds to exit.
_BYTES_PER_RECORD = 1000  # For the Python objects that hold one draw of all the chains.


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

    def to_dict(self) -> dict[str, Any]:
        """Return the state as it is stored in a bookmark."""


S = TypeVar("S", bound=ChainState)


@dataclass(frozen=True, kw_only=True)
class MCMCOptions:
    """The arguments that `pmmh` and `particle_gibbs` have in common.

    Attributes:
        sampler: The name of the function that was called.
        saved: What `read_bookmark` returned for `resume`.
        settings: The sampler's own arguments, on which all the ranks must agree.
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
    settings: Mapping[str, object] = field(default_factory=dict)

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


class ChainProgress:
    """Advances a progress bar, checks on the other ranks, and notes how far warm-up has come.

    Attributes:
        points: The latest unconstrained parameters of this rank's chains, if they have started.
        num_steps: The number of steps so far.
    """

    def __init__(self, bar: ProgressBar, ranks: Ranks) -> None:
        self._bar, self._ranks = bar, ranks
        self.points: Tensor | None = None
        self.num_steps = 0

    def update(self, points: Tensor | None = None) -> None:
        """Count a step that ended at `points`. Raise if another rank has failed or stopped."""
        self.points = points
        self.num_steps += 1
        self._bar.update()
        self._ranks.poll()


def draw_chains(
    options: MCMCOptions,
    problem: Problem,
    ranks: Ranks,
    *,
    warm_up: Callable[[int, int, Mapping[str, Array] | None], Generator[Tensor, None, S]],
    from_dict: Callable[[dict[str, Any]], S],
    on_resume: Callable[[S], S],
    draws: Callable[[S], Iterator[S]],
    record: Callable[[S], dict[str, UserState]],
) -> Chains:
    """Run this rank's chains, and return the draws of all the ranks, after any earlier draws.

    Call it inside `ranks.sampling`.

    Args:
        options: The sampler's arguments.
        problem: What `make_problem` returned.
        ranks: The processes that share the chains.
        warm_up: Takes the numbers of chains and of steps, and the initial parameters. It yields the
            points after each step, and returns warmed-up chains.
        from_dict: The inverse of `ChainState.to_dict`.
        on_resume: Adapts resumed chains to the settings that this call may have changed.
        draws: Yields the state after each further draw, without end.
        record: Returns what a draw adds to each field of `Chains` but `samples`, chains first.
    """
    saved, device = options.saved, problem.signature.device
    shard = ranks.share(options.total_chains, "chains")
    warmup_steps, initial_params = _warmup_to_run(options, problem)
    _require_memory(options, problem, shard.stop - shard.start, warmup_steps)
    _require_agreement(options, problem, ranks)
    state: S | None = None
    records: list[dict[str, UserState]] = []

    def draw_until(num_draws: int, bar: ChainProgress, deadline: float = math.inf) -> None:
        nonlocal state
        assert state is not None
        for new_state in islice(draws(state), num_draws - len(records)):
            records.append({"points": new_state.points, **record(new_state)})
            state = new_state
            bar.update(state.points)
            if time.monotonic() > deadline:
                break

    title = "PMMH" if options.sampler == "pmmh" else "particle Gibbs"
    with (
        _resumed_stream(options, ranks, device),
        ranks.progress_bar(warmup_steps + options.num_samples, options.progress, title) as shown,
    ):
        bar = ChainProgress(shown, ranks)
        if saved is not None and options.earlier_draws:
            states = [from_dict(chains) for chains in _saved_chains(saved, device)]
            state = _state_of_this_rank(states, shard, ranks)
        with ranks.until_interrupted():
            if state is None:
                if initial_params is not None and ranks.size > 1:
                    points = problem.space.to_points(initial_params, options.total_chains)
                    initial_params = problem.space.parameters(points[shard])
                num_chains = shard.stop - shard.start
                state = run_to_end(warm_up(num_chains, warmup_steps, initial_params), bar.update)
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
        return _without_new_draws(options, problem, ranks, bar, warmup_steps)
    assert state is not None
    ends = ranks.all_gather((state, stream), device)
    model_record = None
    with ranks.until_interrupted():
        points = torch.cat([state.points for state, _ in ends])
        model_record = ModelRecord.of(problem, points, problem.data.length)
        if not (options.earlier_draws or ranks.interrupted):
            unread = find_unread(problem, points, through_priors=True)
            warn_of_unread(unread, "the draws only repeat the prior there")
    contents = {
        "sampler": options.sampler,
        "fingerprint": ProblemFingerprint.of(problem, model_record).to_dict(),
        "num_particles": problem.example.num_particles,
        "ranks": {
            rank: {"chains": state.to_dict(), "stream": stream}
            for rank, (state, stream) in enumerate(ends)
        },
    }
    new = ranks.concat_shards(
        tree_map(lambda *x: torch.stack(x, 1), *records), options.total_chains
    )
    new["samples"] = problem.space.parameters(new.pop("points"))
    return Chains(
        **_after_earlier_draws(new, options.resume),
        acceptance_rate=torch.cat([state.acceptance_rate for state, _ in ends]),
        columns=problem.data.columns,
        units=units_by_parameter(problem),
        interrupted=len(records) < options.num_samples,
        explanation=_explanation(problem, ranks),
        bookmark=pack_bookmark(contents),
    )


def run_to_end(
    warmup: Generator[Tensor, None, S], on_step: Callable[[Tensor], None] = lambda _: None
) -> S:
    """Run the rest of a warm-up, and return its chains. `on_step` is given each step's points."""
    while True:
        try:
            on_step(next(warmup))
        except StopIteration as end:
            return end.value


def final_state(chains: Chains, ranks: Ranks, device: torch.device) -> dict[str, Any]:
    """Return `ChainState.to_dict` for this rank's chains, where `draw_chains` stopped."""
    assert chains.bookmark is not None
    return _saved_chains(chains.bookmark, device)[ranks.rank]


def warn_of_poor_chains(chains: Chains, sampler: str, advice: str) -> None:
    """Warn if the chains were interrupted, or have not mixed."""
    if not _num_draws(chains):
        warn("interrupted in warm-up: these chains have no draws yet; continue with resume=")
        return
    if chains.interrupted:
        warn(f"interrupted: these are the first {_num_draws(chains)} draws; continue with resume=")
    check_mixing(chains.samples, sampler, f"{advice} To add draws, pass these chains as resume=.")


def _without_new_draws(
    options: MCMCOptions, problem: Problem, ranks: Ranks, bar: ChainProgress, warmup_steps: int
) -> Chains:
    """Return chains that Ctrl-C stopped before a draw. From warm-up, their positions are kept.

    The proposals are not kept, and are learnt from the later half of a warm-up. So at least half
    of its steps remain.
    """
    reached = ranks.all_gather(bar.points, problem.signature.device)
    shards = [points for points in reached if points is not None]
    if options.earlier_draws or len(shards) < ranks.size:
        if options.resume is None:
            raise KeyboardInterrupt
        return replace(options.resume, interrupted=True)
    points = torch.cat(shards)
    num_steps = max(warmup_steps - ranks.all_min(bar.num_steps), warmup_steps // 2)
    model_record = None
    with ranks.until_interrupted():
        model_record = ModelRecord.of(problem, points, problem.data.length)
    contents = {
        "sampler": options.sampler,
        "fingerprint": ProblemFingerprint.of(problem, model_record).to_dict(),
        "warmup": {"points": points, "num_steps": num_steps},
    }
    return Chains(
        samples=tree_map(lambda x: x[:, None][:, :0], problem.space.parameters(points)),
        acceptance_rate=torch.full_like(points[:, 0], torch.nan),
        columns=problem.data.columns,
        units=units_by_parameter(problem),
        interrupted=True,
        explanation="These chains were interrupted in warm-up, before their scheme was decided.",
        bookmark=pack_bookmark(contents),
    )


def _explanation(problem: Problem, ranks: Ranks) -> str:
    """Return the account of the decisions: one for each rank, if their warm-ups differed."""
    texts = ranks.all_gather(problem.explanation(), problem.signature.device)
    if len(set(texts)) == 1:
        return texts[0]
    return "\n\n".join(f"Rank {rank}\n{text}" for rank, text in enumerate(texts))


def _warmup_to_run(
    options: MCMCOptions, problem: Problem
) -> tuple[int, Mapping[str, Array] | None]:
    """Return the number of steps of warm-up, and the parameters to start from."""
    if options.saved is None:
        return int(options.warmup_steps), options.initial_params
    if (warmup := options.saved.get("warmup")) is None:
        return 0, None
    points = warmup["points"].to(problem.signature.device)
    return warmup["num_steps"], problem.space.parameters(points)


def _require_memory(
    options: MCMCOptions, problem: Problem, num_chains: int, warmup_steps: int
) -> None:
    """Raise if the filters of this rank's chains, and the draws of all, cannot fit in memory."""
    num_draws = max(options.earlier_draws + options.num_samples, warmup_steps)
    copies = 3  # The draws are listed, stacked, and converted to parameters.
    per_draw = copies * options.total_chains * (problem.example_point.nbytes + 8)
    problem.require_memory(
        num_chains,
        num_draws * (per_draw + _BYTES_PER_RECORD),
        f"{options.sampler}, with its filters and its draws,",
        "Ask for fewer samples, chains or particles.",
    )


def _num_draws(chains: Chains) -> int:
    return next(iter(chains.samples.values())).shape[1]


def _require_agreement(options: MCMCOptions, problem: Problem, ranks: Ranks) -> None:
    """Raise unless every rank has the same problem, settings and fit to resume."""
    settings = {"fit": options.sampler, "resume": None, **options.settings}
    if (saved := options.saved) is None:
        settings |= {"warmup_steps": options.warmup_steps, "initial_params": options.initial_params}
    else:
        chains = saved["warmup"] if "warmup" in saved else saved["ranks"][0]["chains"]
        settings["resume"] = f"at draw {options.earlier_draws}, at {chains['points'][0].tolist()}"
    ranks.require_agreement(
        problem,
        num_samples=options.num_samples,
        num_chains=options.total_chains,
        exchanges_filters=False,
        **settings,
    )


def _resumed_stream(
    options: MCMCOptions, ranks: Ranks, device: torch.device
) -> AbstractContextManager[None]:
    """Continue this rank's saved random stream, given no seed and as many ranks as before."""
    saved = options.saved
    if saved is None or options.seed is not None or len(saved.get("ranks", ())) != ranks.size:
        return nullcontext()
    return use_stream(saved["ranks"][ranks.rank]["stream"], device)


def _saved_chains(saved: dict[str, Any], device: torch.device) -> list[dict[str, Any]]:
    """Return the stored state of each rank's chains, with its tensors on `device`."""

    def to_device(value: object) -> object:
        return value.to(device) if isinstance(value, Tensor) else value

    return [tree_map(to_device, rank["chains"]) for rank in saved["ranks"].values()]


def _state_of_this_rank(states: list[S], shard: slice, ranks: Ranks) -> S:
    """Return this rank's chains, from the saved states of a possibly different number of ranks.

    The tuned moves of any rank leave the posterior invariant, so they can serve any chain. They
    come from the state with the fewest per-chain fields, so that an optional field, such as
    `paths`, is kept only if every rank has it.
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
    if resume is None or not _num_draws(resume):
        return draws
    earlier = {name: getattr(resume, name) for name in draws}
    return tree_map(lambda new, old: torch.cat([old.to(new), new], 1), draws, earlier)
