"""Splitting work over the ranks of a `torch.distributed` group, and gathering the results.

All ranks hold the same particles and the same random stream, so they make the same decisions. Only
the sharded work draws from a different stream on each rank.
"""

from collections.abc import Callable
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from .pytree import leaves, requires_grad, tree_map
from .rng_streams import Stream, new_stream, use_stream


def check_group(group: "dist.ProcessGroup | None") -> "dist.ProcessGroup | None":
    """Return `group`, or raise a `TypeError` if it is neither None nor a process group."""
    if group is not None and not (dist.is_available() and isinstance(group, dist.ProcessGroup)):
        raise TypeError(
            "group must be a process group, such as torch.distributed.group.WORLD after "
            f"init_process_group(); got {group!r}"
        )
    return group


def broadcast_stream(
    stream: Stream, group: "dist.ProcessGroup | None", device: torch.device
) -> Stream:
    """Return the random stream of the group's first rank, on every rank."""
    if group is None:
        return stream
    state = stream["cpu"].to(device, copy=True)
    dist.broadcast(state, dist.get_global_rank(group, 0), group)
    agrees = torch.equal(state.cpu(), stream["cpu"])
    return stream if agrees and "cuda" in stream else {"cpu": state.cpu()}


def local_shard(size: int, group: "dist.ProcessGroup | None", what: str) -> range:
    """Return this rank's part of `range(size)`, or the whole range if there is no group."""
    if group is None:
        return range(size)
    rank, ranks = group.rank(), group.size()
    if size < ranks:
        raise ValueError(f"{size} {what} cannot be spread over {ranks} ranks")
    return range(size * rank // ranks, size * (rank + 1) // ranks)


def run_sharded(
    work: Callable[[], dict[str, Any]],
    size: int,
    group: "dist.ProcessGroup",
    device: torch.device,
) -> dict[str, Any]:
    """Run `work` on every rank, and return the gathered results on every rank.

    `work` handles this rank's `local_shard` of `size`, and returns `{"rows": ..., "whole": ...}`.
    The tensors under `"rows"` have the shard as dimension 0, and are concatenated. The tensors
    under `"whole"` are stacked by rank. A single message carries them all.
    """
    with use_stream(new_stream(None, f"rank {group.rank()}"), device):
        local = work()
    if requires_grad(local):
        raise ValueError("gradients do not cross ranks: use torch.no_grad(), or leave out group=")
    ranks = group.size()
    sizes = [size * (rank + 1) // ranks - size * rank // ranks for rank in range(ranks)]
    # `all_gather` needs equal sizes, so pad the smaller shards and cut the padding off afterwards.
    local["rows"] = tree_map(lambda x: torch.cat([x, x[: max(sizes) - len(x)]]), local["rows"])
    gathered = _all_gather(local, group)
    gathered["rows"] = tree_map(
        lambda x: torch.cat([part[:rows] for part, rows in zip(x, sizes, strict=True)]),
        gathered["rows"],
    )
    return gathered


def _all_gather(tree: dict[str, Any], group: "dist.ProcessGroup") -> dict[str, Any]:
    """Stack each leaf over the ranks. The leaves travel as bytes, in one message."""

    def as_bytes(x: Tensor) -> Tensor:
        return x.reshape(-1).clone(memory_format=torch.contiguous_format).view(torch.uint8)

    parts = [as_bytes(x) for x in leaves(tree)]
    message = torch.cat(parts)
    received = message.new_empty(group.size(), len(message))
    dist.all_gather(list(received), message, group)
    columns = iter(received.split([len(part) for part in parts], 1))
    return tree_map(
        lambda x: next(columns).reshape(-1).clone().view(x.dtype).view(-1, *x.shape), tree
    )
