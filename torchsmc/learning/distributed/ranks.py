"""Distributes a fit's chains, parameter particles or starts over the ranks of a group.

Each rank has its own random stream. Without a group there is one rank, and nothing is sent.
"""

import io
import re
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from ...core.config import FilterConfig
from ...filters.base import ParticleFilter
from ...tensors.progress import ProgressBar, progress_bar
from ...tensors.pytree import StateT, tree_map
from ...tensors.ranks import check_group, local_shard
from ...tensors.warn import warn
from ..fingerprint import ProblemFingerprint
from ..model_record import ModelRecord
from ..priors import Priors
from ..problem import Problem, sampler_context
from .heartbeat import Heartbeat

T = TypeVar("T")


class Ranks:
    """This process's view of a group. All ranks must make the same calls, except for `poll`.

    Attributes:
        interrupted: Whether Ctrl-C has ended an `until_interrupted` block.
    """

    def __init__(self, group: "dist.ProcessGroup | None") -> None:
        self.group = check_group(group)
        self.rank = 0 if group is None else group.rank()
        self.size = 1 if group is None else group.size()
        self.interrupted = False
        self._heartbeat = None if group is None else Heartbeat(group)

    @contextmanager
    def sampling(self, priors: Priors, seed: int | None, purpose: str) -> Iterator[None]:
        """Enter a sampler's context, in which an error on one rank is raised on all."""
        stream_name = f"{purpose} on rank {self.rank}" if self.rank else purpose
        with self._heartbeat or nullcontext(), sampler_context(priors, seed, stream_name):
            yield

    def require_agreement(
        self, problem: Problem, *, exchanges_filters: bool = False, **settings: object
    ) -> None:
        """Raise if any rank was given other data, priors, model or settings than rank 0.

        Another filter has the same target, so it only warns, unless the fit `exchanges_filters`
        between ranks. The seeds may differ, since each rank has a random stream of its own.
        """
        if self.size == 1:
            return
        if FilterConfig.of(problem.example).selector.group is not None:
            raise ValueError("give group= to the fit or to the filter that build makes, not both")
        settings = {name: _plain(value) for name, value in settings.items()}
        of_filter = _filter_settings(problem.example, "the filter")
        own = None
        if self.rank == 0:
            record = ModelRecord.of(problem, problem.example_point, problem.data.length)
            own = ProblemFingerprint.of(problem, record), settings | of_filter
        first = self.all_gather(own, problem.signature.device)[0]
        assert first is not None
        fingerprint, wanted = first
        fingerprint.require_match(problem, "on rank 0", same_code=True)
        for name, value in (settings | of_filter).items():
            if value == wanted.get(name):
                continue
            difference = f"{name} is {value}, but is {wanted.get(name)} on rank 0"
            if name in settings or exchanges_filters:
                raise ValueError(difference)
            warn(f"{difference}. Each rank keeps its own filter.")
        self.barrier()

    def share(self, total: int, what: str) -> slice:
        """Return this rank's shard of `total` items. `what` names them in an error."""
        shard = local_shard(total, self.group, what)
        return slice(shard.start, shard.stop)

    def progress_bar(
        self, total: int, show: bool | None, name: str
    ) -> AbstractContextManager[ProgressBar]:
        """Return a progress bar that only rank 0 shows."""
        return progress_bar(total, False if self.rank else show, name)

    def poll(self) -> None:
        """Raise if another rank has failed, died or been interrupted. Call it in long loops."""
        if self._heartbeat is not None:
            self._heartbeat.poll()

    def barrier(self) -> None:
        """Wait for the other ranks."""
        if self._heartbeat is not None:
            self._heartbeat.barrier()

    @contextmanager
    def until_interrupted(self) -> Iterator[None]:
        """Enter a block that Ctrl-C on any rank ends on all ranks, without an error."""
        try:
            yield
            self.barrier()
        except KeyboardInterrupt as interrupt:
            self.interrupted = True
            if self._heartbeat is not None:
                self._heartbeat.broadcast_interrupt(interrupt)

    def all_min(self, number: int) -> int:
        """Return the minimum of `number` over the ranks."""
        return min(self.all_gather(number, torch.device("cpu")))

    def all_gather(self, value: T, device: torch.device) -> list[T]:
        """Return every rank's `value`. Tensors on a rank's `device` arrive on this rank's."""
        if self._heartbeat is None:
            return [value]
        torch.save(value, buffer := io.BytesIO())
        messages = [("cpu", b"")] * self.size
        with self._heartbeat.synchronised():
            dist.all_gather_object(messages, (str(device), buffer.getvalue()), self.group)
        map_location = {origin: str(device) for origin, _ in messages if origin != "cpu"}
        return [torch.load(io.BytesIO(x), map_location, weights_only=False) for _, x in messages]

    def concat_shards(self, shard: StateT, total: int) -> StateT:
        """Concatenate the ranks' shards of some tensors, which have `total` rows in all."""
        if self._heartbeat is None:
            return shard
        sizes = self._bounds(total).diff().tolist()
        sent = [sizes[self.rank]] * self.size
        with self._heartbeat.synchronised():
            return tree_map(
                lambda x: self._all_to_all(torch.cat([x] * self.size), sent, sizes), shard
            )

    def select_rows(self, shard: StateT, chosen: Tensor) -> StateT:
        """Return this rank's shard of `rows[chosen]`, given its shard of the rows.

        No rank ever holds all the rows.
        """
        if self._heartbeat is None:
            return tree_map(lambda x: x[chosen], shard)
        bounds, chosen = self._bounds(len(chosen)), chosen.cpu()
        sources = torch.bucketize(chosen, bounds[1:], right=True)
        destinations = torch.bucketize(
            torch.arange(len(chosen), device="cpu"), bounds[1:], right=True
        )
        leaving = chosen[sources == self.rank] - bounds[self.rank]
        sent = destinations[sources == self.rank].bincount(minlength=self.size).tolist()
        senders = sources[destinations == self.rank]
        received = senders.bincount(minlength=self.size).tolist()
        order = senders.argsort(stable=True).argsort()
        with self._heartbeat.synchronised():
            return tree_map(lambda x: self._all_to_all(x[leaving], sent, received)[order], shard)

    def _bounds(self, total: int) -> Tensor:
        """Return the start of each rank's shard, and the end of the last."""
        return torch.arange(self.size + 1, device="cpu") * total // self.size

    def _all_to_all(self, rows: Tensor, sent: list[int], received: list[int]) -> Tensor:
        """Send `sent[r]` rows to each rank r, and receive `received[r]` rows from it."""
        assert self._heartbeat is not None
        width = rows.shape[1:].numel() * rows.element_size()
        flat = rows.reshape(-1).clone(memory_format=torch.contiguous_format)
        message = flat.view(torch.uint8).to(self._heartbeat.device)
        reply = message.new_empty(sum(received) * width)
        bytes_received = [count * width for count in received]
        bytes_sent = [count * width for count in sent]
        dist.all_to_all_single(reply, message, bytes_received, bytes_sent, self.group)
        return reply.to(rows.device).view(rows.dtype).view(sum(received), *rows.shape[1:])


def _filter_settings(pf: ParticleFilter, label: str) -> dict[str, object]:
    """Return the class and the public settings of a filter, and of any filter inside it.

    Whether it is compiled does not change what it computes.
    """
    settings: dict[str, object] = {label: type(pf).__name__}
    for name, value in vars(pf).items():
        is_plain = isinstance(value, int | float | str | list | tuple)
        if isinstance(value, ParticleFilter):
            settings |= _filter_settings(value, f"{label}'s {name}")
        elif name != "compile" and not name.startswith("_") and (is_plain or name == "resampler"):
            without_addresses = re.sub(r" at 0x\w+", "", repr(value))
            settings[f"{label}'s {name}"] = without_addresses
    return settings


def _plain(value: object) -> object:
    """Return a setting with its arrays as lists, so that `==` compares it."""
    if isinstance(value, Mapping):
        return {key: _plain(part) for key, part in value.items()}
    return value.tolist() if hasattr(value, "tolist") else value
