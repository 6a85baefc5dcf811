"""A filter that takes observations one at a time, prepared once."""

import copy
from typing import Any

import torch
from torch import Tensor

from ..compiler import reason_of
from ..data.labels import in_order_of, labels_of
from ..data.series import Data
from ..results.state import FilterState, check_state, next_step
from ..tensors.context import is_host
from ..tensors.private import snapshot
from ..tensors.streams import resolve_seed
from ..tensors.tree import State
from .plan import Filter, Plan, altered
from .record import size_only
from .run import Run


class OnlineFilter:
    """What `ParticleFilter.online` returns. Its estimates are those after the last `update`.

    Each kind of warning is given once. An update that raises changes nothing. A labelled row is
    read in the order of the first one's labels.
    """

    def __init__(self, pf: Filter, seed: int | None, state: FilterState | None) -> None:
        if state is not None:
            next_step(state)
            check_state(state, pf.model, pf.num_particles)
        self._pf, self._state, self._said = altered(pf, model=_own(pf.model)), state, set[Any]()
        self._seed = None if seed is None and state is not None else resolve_seed(seed)
        self._native = Plan(pf).compile
        self._feed: Any = None
        self._first: Any = None

    def update(self, y_t: Any, inputs: Any = None) -> None:
        """Absorb an observation. Both arguments are single rows of what `run` takes."""
        if self._feed is None or not self._feed.take_plain(y_t, inputs):
            self._read_and_take(y_t, inputs)
        if self._feed is not None:
            self._state = None

    @property
    def t(self) -> int:
        """The index of the last observation absorbed, or -1 if there is none."""
        if self._feed is not None:
            return self._feed.t
        return -1 if self._state is None else self._state.t

    @property
    def state(self) -> FilterState:
        """A copy that later updates leave alone: to save, to forecast from, or to go on from."""
        if self._state is None and self._feed is None:
            raise ValueError("nothing has been observed yet; call update first")
        self._state = self._state or self._feed.state()
        return self._state  # type: ignore[return-value]

    @property
    def mean(self) -> State:
        """The filtered mean, `(*batch, *event)`."""
        feed = self._feed
        return feed.moments(0) if feed is not None and feed.is_plain else self.state.mean

    @property
    def variance(self) -> State:
        """The filtered variance of each coordinate, `(*batch, *event)`."""
        feed = self._feed
        return feed.moments(1) if feed is not None and feed.is_plain else self.state.variance

    @property
    def ess(self) -> Tensor:
        """The effective sample size, of shape `batch`."""
        feed = self._feed
        return feed.ess() if feed is not None and feed.is_plain else self.state.ess

    @property
    def log_likelihood(self) -> Tensor:
        """The estimate of log p(y_0, ..., y_t), of shape `batch`."""
        return self.state.log_likelihood if self._feed is None else self._feed.log_likelihood()

    def __repr__(self) -> str:
        return f"OnlineFilter({self._pf!r}, t={self.t})"

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {
            "_state": self._feed.state() if self._feed else self._state,
            "_feed": None,
        }

    @torch.no_grad()
    def _read_and_take(self, y_t: Any, inputs: Any) -> None:
        if self._first is not None:
            y_t, inputs = map(in_order_of, (y_t, inputs), self._first)
        data, feed = Data.read(y_t, inputs, self.t + 1, one_row=True), self._feed
        before, run, failure = (
            self.state if feed and not feed.suits(data) else self._state,
            None,
            None,
        )
        if feed is None or not feed.suits(data):
            feed, run = None, Run(self._pf, data, before, remark=not self._said & {"remarks"})
            self._said.add("remarks")
            if self._first is not None and run.layout.batch != self.log_likelihood.shape:
                raise ValueError(
                    f"this update would make a batch of shape {tuple(run.layout.batch)} out of one "
                    f"of shape {tuple(self.log_likelihood.shape)}. If that is meant, go on with "
                    "pf.online(state=live.state)."
                )
        try:
            if run is not None and self._native and is_host(run.layout.device):
                from .native.feed import Feed

                feed = Feed(run, self._seed, self._said) if Feed.serves(run) else None
            row = feed and feed.prepared(data)
        except Exception as error:
            feed, failure, before = None, error, self.state if self._feed else before
        if feed is not None:
            feed.take(*row)
        else:
            run = run or Run(self._pf, data, before, remark=False)
            self._state = run.finish(self._seed, size_only, said=self._said)[0]
            if failure is not None and data.start:  # The model has run, so the fault was ours.
                self._native = False
                run.plan.cannot_compile(reason_of(failure))
        self._feed, self._seed = feed, None
        self._first = self._first or (labels_of(y_t), labels_of(inputs))


def _own(model: Any) -> Any:
    """A copy that later changes to the model's attributes leave alone."""
    try:
        return copy.deepcopy(model)
    except Exception:  # A tensor with a history, say. The copy then shares the tensors.
        return snapshot(model)
