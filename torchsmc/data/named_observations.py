"""Observations given by name, and their conversion to and from one concatenated tensor."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Size, Tensor

from ..errors import ModelError
from ..tensors.arrays import Array, as_tensor, natural_dtype
from ..tensors.context import widest_float
from ..tensors.shapes import broadcast_shapes
from ..tensors.torch_compat import has_values
from .labels import align_rows, dimension_names, first_labelled, labels_of
from .signature import ModelSignature


class Naming(NamedTuple):
    """The names that came with `y`.

    Attributes:
        names: The keys of a dict, or the column labels of a frame.
        shapes: For a dict, the shape of one row of each entry, before flattening. Otherwise None.
        is_ordered: Whether `y` has already been put in the order of the model's sites.
        has_units: Whether `y` is a panel, `(T, units, columns)`.
    """

    names: tuple[str, ...]
    shapes: tuple[Size, ...] | None = None
    is_ordered: bool = False
    has_units: bool = False

    @property
    def sites(self) -> set[str]:
        """The site names that these may refer to. The column `x[0]` is part of the site `x`."""
        return {*self.names, *(name.partition("[")[0] for name in self.names)}


class DictObservations(NamedTuple):
    """A dict of observations, concatenated into one tensor.

    Attributes:
        reference: The entry whose row labels set the order of the rows, if there is one.
    """

    y: Tensor
    naming: Naming
    dtype: torch.dtype
    reference: Any


def read_observation_dict(y: Mapping[str, Array], one_row: bool) -> DictObservations:
    """Flatten the entries of a dict of observations, and concatenate them, sorted by key.

    Each entry has time first, unless `one_row` is true. Entries with row labels are aligned to the
    first entry that has row labels.
    """
    if not y:
        raise ValueError("y is empty: it is a dict with no keys")
    reference = first_labelled(y)
    tensors, dtypes = {}, []
    for key in sorted(y, key=str):
        name = f"y[{key!r}]"
        tensor = as_tensor(y[key] if one_row else align_rows(y[key], reference, name), name)
        tensors[str(key)] = tensor[None] if one_row else tensor
        dtypes.append(natural_dtype(tensor, y[key]))
    shapes = {key: tuple(x.shape) for key, x in tensors.items()}
    if len({shape[:1] for shape in shapes.values()}) > 1 or () in shapes.values():
        raise ValueError(f"the entries of y must have time first, and one length; got {shapes}")
    device = next((x.device for x in tensors.values() if not x.is_cpu), torch.device("cpu"))
    dtype = max(dtypes, key=lambda x: x.itemsize)
    is_one_dtype = all(x.dtype == dtype for x in tensors.values())
    common = dtype if is_one_dtype else widest_float(device)
    flat = [x.to(device, common).reshape(len(x), x.shape[1:].numel()) for x in tensors.values()]
    naming = Naming(tuple(tensors), tuple(x.shape[1:] for x in tensors.values()))
    return DictObservations(torch.cat(flat, -1), naming, dtype, reference)


def column_names_of(y: Array, one_row: bool) -> Naming | None:
    """Return the column names of a frame or of one row of it, or None if they are not strings."""
    axes = labels_of(y)
    is_frame_of_one_row = one_row and len(axes) == 2 and len(y) == 1  # type: ignore[arg-type]
    if len(axes) != (1 if one_row else 2) and not is_frame_of_one_row:
        return None
    if axes[-1] is None or len(dimension_names(y)) > 2:
        return None
    labels = list(axes[-1])
    if all(isinstance(label, tuple) and isinstance(label[0], str) for label in labels):
        names = [f"{x[0]}[{_position_in_group(labels, at)}]" for at, x in enumerate(labels)]
        return Naming(tuple(names))
    return Naming(tuple(labels)) if all(isinstance(label, str) for label in labels) else None


def to_site_order(y: Tensor, naming: Naming, signature: ModelSignature) -> Tensor:
    """Return `y` with its named parts concatenated in the order of `signature.observed`.

    If the model's observation has no named parts, a frame is returned unchanged. So is a dict
    whose entries the likelihood already has as `obs=`.
    """
    if naming.is_ordered:
        return y
    if signature.observed is None:
        spec = signature.scripts.get("likelihood")
        is_given_by_obs = spec is not None and not spec.parts and naming.sites <= spec.sites.keys()
        if naming.shapes is None or is_given_by_obs:
            return y
        raise TypeError(
            f"y must be one array, not a dict with keys {list(naming.names)}, since likelihood "
            "returns one distribution. Stack the entries as columns, or have likelihood return a "
            "dict, or name its parts with pyro.sample."
        )
    if naming.shapes is None:
        table = y if naming.has_units else y.reshape(len(y), -1)
        parts = _from_columns(table, naming.names, signature)
    else:
        _check_names_match(naming.names, list(signature.observed), "keys")
        pieces = y.split([shape.numel() for shape in naming.shapes], -1)
        found = zip(naming.names, pieces, naming.shapes, strict=True)
        parts = {name: x.reshape(len(y), *shape) for name, x, shape in found}
    return concat_observation(_broadcast_batches(parts, signature), signature)


def concat_observation(parts: Tensor | Mapping[str, Tensor], signature: ModelSignature) -> Tensor:
    """Flatten the event dimensions of the named parts, and concatenate them into one tensor.

    The parts must have the same shape before their event dimensions.
    """
    if isinstance(parts, Tensor):
        return parts
    assert signature.observed is not None
    if len(signature.observed) == 1:
        return parts[next(iter(signature.observed))]
    flat = []
    for name, spec in signature.observed.items():
        part = parts[name]
        part = part if part.is_floating_point() else part.to(signature.dtype)
        flat.append(part.reshape(*part.shape[: part.dim() - len(spec.shape)], spec.shape.numel()))
    return torch.cat(flat, -1)


def split_observation(
    y: Tensor, signature: ModelSignature, cast: bool = True
) -> Tensor | dict[str, Tensor]:
    """Split `y` into its named parts, each in its own shape and, if `cast`, its own dtype.

    If the observation has no named parts, return `y` itself.
    """
    if signature.observed is None:
        return y
    if len(signature.observed) == 1:
        return dict.fromkeys(signature.observed, y)
    parts, start = {}, 0
    for name, spec in signature.observed.items():
        if spec.shape:
            part = y[..., start : start + spec.shape.numel()].reshape(y.shape[:-1] + spec.shape)
        else:
            part = y[..., start]
        parts[name] = part.to(spec.dtype) if cast else part
        start += spec.shape.numel()
    return parts


def check_named_parts(y: Tensor, signature: ModelSignature, start: int) -> None:
    """Raise if an integer site has fractions, or a site without marginals is partly missing.

    `start` is the step of the first row, for the message.
    """
    parts = split_observation(y, signature, cast=False)
    if isinstance(parts, Tensor) or signature.observed is None or not has_values(y):
        return
    for name, spec in signature.observed.items():
        part = parts[name]
        if not spec.dtype.is_floating_point and (part.frac().abs() > 0).any():
            raise ValueError(f"the site {name!r} is over whole numbers, but its y has fractions")
        if name not in signature.indivisible:
            continue
        missing = part.isnan().reshape(len(y), -1, spec.shape.numel())
        if (partial := missing.any(-1) & ~missing.all(-1)).any():
            raise ValueError(
                f"y[{name!r}] is partly missing at step {start + int(partial.nonzero()[0, 0])}, "
                "and that site cannot be marginalised over the missing part. Make all of it NaN."
            )


def _from_columns(
    y: Tensor, columns: Sequence[str], signature: ModelSignature
) -> dict[str, Tensor]:
    """Gather the columns of a frame into one tensor for each observed site."""
    assert signature.observed is not None
    wanted = {name: _columns_of(name, spec.shape) for name, spec in signature.observed.items()}
    # A site with a single element accepts the column `name[0]` or the column `name`.
    scalar_sites = {
        f"{name}[0]": name for name, spec in signature.observed.items() if spec.shape.numel() == 1
    }
    wanted |= {name: [name] for name in scalar_sites.values()}
    columns = [scalar_sites.get(column, column) for column in columns]
    expected = [label for labels in wanted.values() for label in labels]
    _check_names_match(columns, expected, "columns")
    parts = {}
    for name, labels in wanted.items():
        picked = torch.stack([y[..., columns.index(label)] for label in labels], -1)
        parts[name] = picked.reshape(y.shape[:-1] + signature.observed[name].shape)
    return parts


def _columns_of(name: str, shape: Size) -> list[str]:
    """Return the column name of each element of a site: `name[0,0]`, `name[0,1]`, ..."""
    return [f"{name}[{','.join(map(str, index))}]" for index in np.ndindex(*shape)]


def _position_in_group(labels: list[tuple[object, ...]], at: int) -> int:
    """Return the position of column `at` among the columns with the same first-level label."""
    return sum(label[0] == labels[at][0] for label in labels[:at])


def _check_names_match(given: Sequence[str], sites: Sequence[str], kind: str) -> None:
    if sorted(given) == sorted(sites):
        return
    unread = [name for name in given if name not in sites]
    absent = [name for name in sites if name not in given]
    problems = [f"No site reads {unread}."] if unread else []
    problems += [f"Nothing in y is for {absent}; if that is meant, give it NaN."] if absent else []
    raise _NamesError(
        f"y has the {kind} {list(given)}, but likelihood observes {list(sites)}. "
        + " ".join(problems or ["A name is there twice."])
    )


class _NamesError(ModelError, ValueError):
    """The names or shapes in `y` do not match the model's sites. Either side may be wrong."""


def _broadcast_batches(parts: dict[str, Tensor], signature: ModelSignature) -> dict[str, Tensor]:
    """Expand entries of shape `(T, *batch, *event)` to their common batch shape."""
    assert signature.observed is not None
    events = {name: spec.shape for name, spec in signature.observed.items()}
    batches = {k: x.shape[1 : x.dim() - len(events[k])] for k, x in parts.items()}
    fit = all(x.shape[1:] == batches[name] + events[name] for name, x in parts.items())
    try:
        batch = broadcast_shapes(*batches.values())
    except RuntimeError:
        fit = False
    if not fit:
        found = {name: tuple(x.shape) for name, x in parts.items()}
        expected = {name: tuple(event) for name, event in events.items()}
        raise _NamesError(
            f"the entries of y have the shapes {found}, but each must have time first, then a "
            f"batch that they share, then the event shape of its site: {expected}"
        )
    padded = {k: x[:, *[None] * (len(batch) - len(batches[k]))] for k, x in parts.items()}
    return {name: x.expand(len(x), *batch, *events[name]) for name, x in padded.items()}
