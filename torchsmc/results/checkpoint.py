"""The stored form of a filter's state. Every later release must open what this one writes.

Version 1 is a dict of `format`, `version`, the fields below, and `checksum`: the CRC-32 of the
fields' names, shapes, dtypes and little-endian bytes. A state with periodic coordinates adds
`periods`, and a `periods_checksum` of its own; one that remembers its data adds `columns`, as JSON,
and a `columns_checksum`; one of a filter in blocks adds those of `BY_BLOCK` in the same way.
Tensors are stored on the CPU, so that any machine can load them, and a state from another device
adds its name as `device`.
"""

import zlib
from collections.abc import Mapping
from typing import Any, cast

import torch
from torch import Tensor

from ..tensors.context import is_host
from ..tensors.pytree import tree_map

FORMAT, VERSION = "torchsmc.FilterState", 1
FIELDS = ("particles", "log_weights", "t", "log_likelihood", "stream", "model")
BY_BLOCK = ("block_ess", "block_log_likelihood")
EXTRAS = ("periods", "columns", *BY_BLOCK)


def pack(**given: object) -> dict[str, object]:
    """The checkpoint of `FIELDS` and `EXTRAS`. It shares no memory with them."""
    device = cast(Tensor, given["log_weights"]).device
    fields = tree_map(_on_cpu, {name: given[name] for name in FIELDS})
    saved = {"format": FORMAT, "version": VERSION, **fields, "checksum": _checksum(fields)}
    for name in EXTRAS:
        if (extra := tree_map(_on_cpu, given[name])) is not None:
            saved |= {name: extra, f"{name}_checksum": _checksum(extra)}
    return saved if is_host(device) else saved | {"device": str(device)}


def unpack(saved: object) -> dict[str, Any]:
    """The fields of a checkpoint, by name. Those of `EXTRAS` that it lacks are None."""
    if not isinstance(saved, Mapping) or saved.get("format") != FORMAT:
        raise ValueError(
            "this is not a torchsmc checkpoint, or its `format` is damaged: "
            "expected the dict that FilterState.state_dict() returns"
        )
    version = saved.get("version")
    if type(version) is int and version > VERSION:
        raise ValueError(
            f"this checkpoint has format version {version}, newer than the version {VERSION} "
            "that this release reads; upgrade torchsmc"
        )
    if type(version) is not int or version != VERSION:
        raise ValueError(f"this checkpoint is damaged: its version is {version!r}")
    if lacking := [name for name in (*FIELDS, "checksum") if name not in saved]:
        raise ValueError(f"this checkpoint is damaged: it lacks {', '.join(lacking)}")
    fields = tree_map(_copy, {name: saved[name] for name in FIELDS})
    extras = tree_map(_copy, {name: saved.get(name) for name in EXTRAS})
    expected = [saved.get(f"{name}_checksum", _checksum(None)) for name in EXTRAS]
    if _checksum(fields) != saved["checksum"] or [*map(_checksum, extras.values())] != expected:
        raise ValueError("this checkpoint is damaged: its contents do not match its checksum")
    fields["stream"] = tree_map(Tensor.cpu, fields["stream"])  # `map_location` may have moved it.
    fields |= extras
    if fields["log_weights"].is_cpu and (device := _if_present(saved.get("device"))):
        for name in ("particles", "log_weights", "log_likelihood", *BY_BLOCK):
            fields[name] = tree_map(lambda x: x.to(device), fields[name])
    return fields


def _if_present(name: str | None) -> torch.device | None:
    try:
        return torch.empty(0, device=name).device if name else None
    except (RuntimeError, AssertionError, TypeError):
        return None


def _on_cpu(value: object) -> object:
    return value.detach().to("cpu", copy=True) if isinstance(value, Tensor) else value


def _copy(value: object) -> object:
    return value.detach().clone() if isinstance(value, Tensor) else value


def _checksum(value: object, crc: int = 0) -> int:
    if isinstance(value, dict):
        for key in sorted(value, key=str):
            crc = _checksum(value[key], _checksum(key, crc))
        return crc
    if not isinstance(value, Tensor):
        return zlib.crc32(repr(value).encode(), crc)
    crc = _checksum(f"{list(value.shape)} {value.dtype}", crc)
    flat = value.cpu().reshape(-1).clone(memory_format=torch.contiguous_format)
    return zlib.crc32(flat.view(torch.uint8).numpy().data, crc)
