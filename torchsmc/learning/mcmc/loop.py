"""Drawing from Markov chains: afresh or after an earlier fit, on some ranks, until Ctrl-C."""

import time
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from itertools import islice
from typing import NamedTuple, TypeVar, cast

import torch
from torch import Tensor

from ...tensors.arrays import Array
from ...tensors.checks import check_count, warn
from ...tensors.progress import ProgressBar
from ...tensors.pytree import State, tree_map
from ...tensors.rng_streams import current_stream, use_stream
from ..checkpoint import ChainsBookmark, ChainState
from ..distributed.ranks import Ranks
from ..fingerprint import Fingerprint
from ..problem import Problem
from ..results import Chains
from ..resuming import count_after, require_resumable
from .convergence import check_mixing

S = TypeVar("S", bound=ChainState)

_SECONDS_TO_CATCH_UP = 10  # After Ctrl-C, torchrun gives its ranks 30 to end.


@dataclass(frozen=True, kw_only=True)
class Request:
    """The arguments that `pmmh` and `particle_gibbs` share. `sampler` is which was called."""

    sampler: str
    num_samples: int
    warmup_steps: int
    num_chains: int | None
    initial_params: Mapping[str, Array] | None
    seed: int | None
    progress: bool | None
    resume: Chains | None

    def __post_init__(self) -> None:
        require_resumable(self.resume, self.sampler)
        check_count("warmup_steps", self.warmup_steps, least=0)
        check_count("num_samples", self.num_samples)

    @property
    def chains(self) -> int:
        """How many there are, on all the ranks."""
        earlier = None if self.resume is None else len(self.resume.acceptance_rate)
        return count_after("num_chains", self.num_chains, earlier, 4, least=1)

    @property
    def earlier_draws(self) -> int:
        """How many each chain has already."""
        return 0 if self.resume is None else _length(self.resume)

    @property
    def purpose(self) -> str:
        """That of the random stream. The earlier fit's seed must not give its numbers again."""
        after = f" from draw {self.earlier_draws}" if self.earlier_draws else ""
        return self.sampler + after


def draw_chains(
    request: Request,
    problem: Problem,
    ranks: Ranks,
    warm_up: Callable[[Problem, int, int, Mapping[str, Array] | None, ProgressBar], S],
    keep: Callable[[S], dict[str, State]],
    refit: Callable[[S], S],
) -> Chains:
    """The chains of all the ranks, after any earlier draws.

    Args:
        request: What was asked for.
        problem: From `problem_after`.
        ranks: Inside whose `sampling` this is called.
        warm_up: From a number of chains, one of steps and a start, chains that are ready to draw.
        keep: The fields of `Chains` that a draw adds to, beside `samples`, with the chains first.
        refit: Fits chains that are resumed to what this call may have changed.
    """
    saved = None if request.resume is None else request.resume.bookmark
    share = ranks.share(request.chains, "chains")
    ranks.require_agreement(
        problem,
        num_samples=request.num_samples,
        num_chains=request.chains,
        resume=saved and f"at draw {request.earlier_draws}, at {saved.points[0].tolist()}",
    )
    steps = int(request.warmup_steps) if saved is None else 0
    state: S | None = None
    kept: list[dict[str, State]] = []

    def draw(size: int, bar: ProgressBar, deadline: float = float("inf")) -> None:
        nonlocal state
        assert state is not None
        for after in islice(state.draws(problem), size - len(kept)):
            kept.append({"points": after.points, **keep(after)})
            state = after
            bar.update()
            if time.monotonic() > deadline:
                break

    title = "PMMH" if request.sampler == "pmmh" else "particle Gibbs"
    with (
        _stream_after(saved, request.seed, problem, ranks),
        ranks.progress_bar(steps + request.num_samples, request.progress, title) as shown,
    ):
        bar = _Polling(shown, ranks)
        if saved is not None:
            state = cast(S, _own_state(saved, share, ranks))
        with ranks.until_interrupted():
            if state is None:
                start = _own_start(request, problem, ranks)
                state = warm_up(problem, share.stop - share.start, steps, start, bar)
            else:
                state = refit(state)
            draw(request.num_samples, bar)
        if ranks.interrupted:
            longest = max(ranks.gathered(len(kept), problem.signature.device))
            with ranks.until_interrupted():
                if state is not None:
                    draw(longest, bar, time.monotonic() + _SECONDS_TO_CATCH_UP)
            del kept[ranks.least(len(kept)) :]
        stream = current_stream(problem.signature.device)
    if not kept:
        if request.resume is None:
            raise KeyboardInterrupt
        return replace(request.resume, interrupted=True)
    assert state is not None
    ends = ranks.gathered((state, stream), problem.signature.device)
    bookmark = ChainsBookmark(
        sampler=request.sampler,
        fingerprint=Fingerprint.of(problem),
        num_particles=problem.example.num_particles,
        states=[state for state, _ in ends],
        streams=[stream for _, stream in ends],
    )
    draws = ranks.joined(tree_map(lambda *x: torch.stack(x, 1), *kept), request.chains)
    return _appended(request, problem, draws, bookmark)


def remark(chains: Chains, sampler: str, way_out: str) -> None:
    """Warn of chains that were cut short, or that have not mixed."""
    if chains.interrupted:
        warn(f"interrupted: these are the first {_length(chains)} draws; go on with resume=")
    check_mixing(chains.samples, sampler, f"{way_out} To add draws, pass these chains as resume=.")


class _Polling(NamedTuple):
    """A bar that listens for the other ranks at each step."""

    bar: ProgressBar
    ranks: Ranks

    def update(self, n: int = 1, /) -> None:
        self.bar.update(n)
        self.ranks.poll()


def _length(chains: Chains) -> int:
    return next(iter(chains.samples.values())).shape[1]


def _stream_after(
    saved: ChainsBookmark | None, seed: int | None, problem: Problem, ranks: Ranks
) -> AbstractContextManager[None]:
    """With no seed, and as many ranks as before, each goes on with its own random numbers."""
    if saved is None or seed is not None or len(saved.streams) != ranks.size:
        return nullcontext()
    return use_stream(tree_map(Tensor.cpu, saved.streams[ranks.rank]), problem.signature.device)


def _own_start(request: Request, problem: Problem, ranks: Ranks) -> Mapping[str, Array] | None:
    if request.initial_params is None or ranks.size == 1:
        return request.initial_params
    points = problem.space.point(request.initial_params, request.chains)
    return problem.space.parameters(points[ranks.share(request.chains, "chains")])


def _own_state(saved: ChainsBookmark, share: slice, ranks: Ranks) -> ChainState:
    """This rank's chains. Any rank's tuned moves keep the posterior, so they serve any chain."""
    if len(saved.states) == ranks.size:
        return saved.states[ranks.rank]
    tuned = min(saved.states, key=lambda state: len(_by_chain(state)))  # The others have as much.
    parts = [_by_chain(state) for state in saved.states]
    own = tree_map(lambda *x: torch.cat(x[1:])[share], _by_chain(tuned), *parts)
    return replace(tuned, **own)


def _by_chain(state: ChainState) -> dict[str, State]:
    return {name: x for name, x in vars(state).items() if isinstance(x, Tensor | dict)}


def _appended(
    request: Request, problem: Problem, draws: dict[str, State], bookmark: ChainsBookmark
) -> Chains:
    """The result, whose new `draws` follow those of the chains that were resumed."""
    is_short = draws["points"].shape[1] < request.num_samples
    draws["samples"] = problem.space.parameters(draws.pop("points"))
    if request.resume is not None:
        earlier = {name: getattr(request.resume, name) for name in draws}
        draws = tree_map(lambda new, old: torch.cat([old.to(new), new], 1), draws, earlier)
    return Chains(
        **draws,
        acceptance_rate=torch.cat([state.acceptance_rate for state in bookmark.states]),
        columns=problem.data.columns,
        interrupted=is_short,
        bookmark=bookmark,
    )
