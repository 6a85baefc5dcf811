"""A fit's chains, parameter particles or starts, shared out among the ranks of a group.

Each rank has a random stream of its own. With no group there is one rank, and nothing is sent.
"""

import io
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from ...core.config import FilterConfig
from ...tensors.progress import ProgressBar, progress_bar
from ...tensors.pytree import State, tree_map
from ...tensors.ranks import check_group, local_shard
from ..fingerprint import Fingerprint
from ..priors import Priors
from ..problem import Problem, sampling
from .heartbeat import RollCall

T = TypeVar("T")


class Ranks:
    """This process among those of a group. All must make the same calls, but for `poll`.

    Attributes:
        interrupted: Whether Ctrl-C has ended an `until_interrupted` block.
    """

    def __init__(self, group: "dist.ProcessGroup | None") -> None:
        self.group = check_group(group)
        self.rank = 0 if group is None else group.rank()
        self.size = 1 if group is None else group.size()
        self.interrupted = False
        self._calls = None if group is None else RollCall(group)

    @contextmanager
    def sampling(self, priors: Priors, seed: int | None, purpose: str) -> Iterator[None]:
        """The setting of a sampler, in which an error on one rank is an error on all."""
        own = f"{purpose} on rank {self.rank}" if self.rank else purpose
        with self._calls or nullcontext(), sampling(priors, seed, own):
            yield

    def require_agreement(self, problem: Problem, **settings: object) -> None:
        """Refuse ranks that were given other data, priors or settings than the first."""
        if self.size == 1:
            return
        if FilterConfig.of(problem.example).selector.group is not None:
            raise ValueError("give group= to the fit or to the filter that build makes, not both")
        own = (Fingerprint.of(problem), settings) if self.rank == 0 else None
        first = self.gathered(own, problem.signature.device)[0]
        assert first is not None
        fingerprint, wanted = first
        fingerprint.require_match(problem, "on rank 0")
        for name, value in settings.items():
            if value != wanted.get(name):
                raise ValueError(f"{name} is {value}, but is {wanted.get(name)} on rank 0")
        self.meet()

    def share(self, total: int, what: str) -> slice:
        """This rank's part of so many things."""
        own = local_shard(total, self.group, what)
        return slice(own.start, own.stop)

    def progress_bar(
        self, total: int, show: bool | None, name: str
    ) -> AbstractContextManager[ProgressBar]:
        """A bar that only the first rank shows."""
        return progress_bar(total, False if self.rank else show, name)

    def poll(self) -> None:
        """In a long loop, raise if another rank has failed, died or been interrupted."""
        if self._calls is not None:
            self._calls.poll()

    def meet(self) -> None:
        """Wait for the others."""
        if self._calls is not None:
            self._calls.meet()

    @contextmanager
    def until_interrupted(self) -> Iterator[None]:
        """A block that Ctrl-C on any rank ends on all, with no error."""
        try:
            yield
            self.meet()
        except KeyboardInterrupt as interrupt:
            self.interrupted = True
            if self._calls is not None:
                self._calls.tell_of(interrupt)

    def least(self, number: int) -> int:
        """The least of the ranks' numbers."""
        return min(self.gathered(number, torch.device("cpu")))

    def gathered(self, value: T, device: torch.device) -> list[T]:
        """Each rank's value. What it holds on its own `device` arrives on this rank's."""
        if self._calls is None:
            return [value]
        torch.save(value, own := io.BytesIO())
        messages = [("cpu", b"")] * self.size
        with self._calls.meeting():
            dist.all_gather_object(messages, (str(device), own.getvalue()), self.group)
        places = {origin: str(device) for origin, _ in messages if origin != "cpu"}
        return [torch.load(io.BytesIO(x), places, weights_only=False) for _, x in messages]

    def joined(self, own: State, total: int) -> State:
        """All `total` rows of some tensors, from each rank's `share` of them."""
        if self._calls is None:
            return own
        sizes = self._bounds(total).diff().tolist()
        sent = [sizes[self.rank]] * self.size
        with self._calls.meeting():
            return tree_map(lambda x: self._swapped(torch.cat([x] * self.size), sent, sizes), own)

    def picked(self, own: State, chosen: Tensor) -> State:
        """This rank's share of `rows[chosen]`, from its share of the rows. None holds them all."""
        if self._calls is None:
            return tree_map(lambda x: x[chosen], own)
        bounds, chosen = self._bounds(len(chosen)), chosen.cpu()
        holders = torch.bucketize(chosen, bounds[1:], right=True)
        takers = torch.bucketize(torch.arange(len(chosen), device="cpu"), bounds[1:], right=True)
        leaving = chosen[holders == self.rank] - bounds[self.rank]
        sent = takers[holders == self.rank].bincount(minlength=self.size).tolist()
        senders = holders[takers == self.rank]
        received = senders.bincount(minlength=self.size).tolist()
        order = senders.argsort(stable=True).argsort()
        with self._calls.meeting():
            return tree_map(lambda x: self._swapped(x[leaving], sent, received)[order], own)

    def _bounds(self, total: int) -> Tensor:
        """Where each rank's share starts, and where the last ends."""
        return torch.arange(self.size + 1, device="cpu") * total // self.size

    def _swapped(self, rows: Tensor, sent: list[int], received: list[int]) -> Tensor:
        """Send so many rows to each rank in turn, and receive so many from each."""
        assert self._calls is not None
        width = rows.shape[1:].numel() * rows.element_size()
        flat = rows.reshape(-1).clone(memory_format=torch.contiguous_format)
        message = flat.view(torch.uint8).to(self._calls.device)
        reply = message.new_empty(sum(received) * width)
        bytes_received = [count * width for count in received]
        bytes_sent = [count * width for count in sent]
        dist.all_to_all_single(reply, message, bytes_received, bytes_sent, self.group)
        return reply.to(rows.device).view(rows.dtype).view(sum(received), *rows.shape[1:])
