"""The checkpoint format of a filter's state. Every later release must open what this one writes.

Version 2 is a dict with the keys `format`, `version`, those of `FIELDS`, and `checksum`. The
checksum is the CRC-32 of the fields' names, shapes, dtypes and little-endian bytes. It starts from
the value `version - 1`, so that it covers the version too.

Each of the optional `EXTRAS` comes with a checksum of its own, under `<name>_checksum`:

    periods     if the state has periodic coordinates
    columns     the labels of the data so far, as JSON: its columns, units and last times
    previous_y  the latest observed value of each entry of y
    `BY_BLOCK`  the two per-block fields of a block particle filter

Tensors are stored on the CPU, so that any machine can load them. A state from another device adds
the name of that device under `device`.

Version 1 differs only in that `columns` has no units or times.
"""

import json
import zlib
from collections.abc import Mapping
from typing import Any, cast

import torch
from torch import Tensor

from ..tensors.context import is_host
from ..tensors.pytree import tree_map

FORMAT, VERSION = "torchsmc.FilterState", 2
FIELDS = ("particles", "log_weights", "t", "log_likelihood", "stream", "model")
BY_BLOCK = ("block_ess", "block_log_likelihood")
EXTRAS = ("periods", "columns", "previous_y", *BY_BLOCK)


def pack(**given: object) -> dict[str, object]:
    """Return the checkpoint dict for the given `FIELDS` and `EXTRAS`. Tensors are copied."""
    device = cast(Tensor, given["log_weights"]).device
    fields = tree_map(_on_cpu, {name: given[name] for name in FIELDS})
    checksum = compute_checksum(fields, VERSION - 1)
    saved = {"format": FORMAT, "version": VERSION, **fields, "checksum": checksum}
    for name in EXTRAS:
        if (extra := tree_map(_on_cpu, given[name])) is not None:
            saved |= {name: extra, f"{name}_checksum": compute_checksum(extra)}
    return saved if is_host(device) else saved | {"device": str(device)}


def unpack(saved: object) -> dict[str, Any]:
    """Validate a checkpoint and return its fields by name. Absent `EXTRAS` are None."""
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
    if type(version) is not int or version < 1:
        raise ValueError(f"this checkpoint is damaged: its version is {version!r}")
    if lacking := [name for name in (*FIELDS, "checksum") if name not in saved]:
        raise ValueError(f"this checkpoint is damaged: it lacks {', '.join(lacking)}")
    fields = tree_map(_copy, {name: saved[name] for name in FIELDS})
    extras = tree_map(_copy, {name: saved.get(name) for name in EXTRAS})
    expected = [saved.get(f"{name}_checksum", compute_checksum(None)) for name in EXTRAS]
    if (
        compute_checksum(fields, version - 1) != saved["checksum"]
        or [*map(compute_checksum, extras.values())] != expected
    ):
        raise ValueError("this checkpoint is damaged: its contents do not match its checksum")
    fields["stream"] = tree_map(Tensor.cpu, fields["stream"])  # `map_location` may have moved it.
    fields |= _from_version_1(extras) if version == 1 else extras
    if fields["log_weights"].is_cpu and (device := _device_if_available(saved.get("device"))):
        for name in ("particles", "log_weights", "log_likelihood", *BY_BLOCK):
            fields[name] = tree_map(lambda x: x.to(device), fields[name])
    return fields


def _from_version_1(extras: dict[str, Any]) -> dict[str, Any]:
    """Return the extras of version 1 as those of version 2, with the last time unknown."""
    if extras["columns"] is None:
        return extras
    columns = json.loads(extras["columns"]) | {"end": None, "last_date": None}
    return extras | {"columns": json.dumps(columns)}


def _device_if_available(name: str | None) -> torch.device | None:
    try:
        return torch.empty(0, device=name).device if name else None
    except (RuntimeError, AssertionError, TypeError):
        return None


def _on_cpu(value: object) -> object:
    return value.detach().to("cpu", copy=True) if isinstance(value, Tensor) else value


def _copy(value: object) -> object:
    return value.detach().clone() if isinstance(value, Tensor) else value


def compute_checksum(value: object, crc: int = 0) -> int:
    """Return the CRC-32 of a tensor, a plain value or a nested dict, continuing from `crc`."""
    if isinstance(value, dict):
        for key in sorted(value, key=str):
            crc = compute_checksum(value[key], compute_checksum(key, crc))
        return crc
    if not isinstance(value, Tensor):
        return zlib.crc32(repr(value).encode(), crc)
    crc = compute_checksum(f"{list(value.shape)} {value.dtype}", crc)
    flat = value.cpu().reshape(-1).clone(memory_format=torch.contiguous_format)
    return zlib.crc32(flat.view(torch.uint8).numpy().data, crc)
