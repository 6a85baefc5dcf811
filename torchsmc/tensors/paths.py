"""Nested dicts as flat ones."""

from collections.abc import Mapping
from typing import TypeAlias, TypeVar

from .pytree import State

T = TypeVar("T")

KeyPath = tuple[str, ...]
"""The way to one leaf of nested dicts. That of a lone leaf is empty."""

Nest: TypeAlias = T | Mapping[str, "Nest[T]"]


def flatten_with_paths(tree: Nest[T] | None, path: KeyPath = ()) -> dict[KeyPath, T]:
    """The leaves, each under its key. None has none."""
    if tree is None:
        return {}
    if not isinstance(tree, Mapping):
        return {path: tree}
    return {
        key: x
        for name, sub in tree.items()
        for key, x in flatten_with_paths(sub, (*path, name)).items()
    }


def unflatten_paths(leaves: Mapping[KeyPath, object]) -> State:
    """The inverse of `flatten_with_paths`."""
    if () in leaves:
        return leaves[()]
    branches: dict[str, dict[KeyPath, object]] = {}
    for key, leaf in leaves.items():
        branches.setdefault(key[0], {})[key[1:]] = leaf
    return {name: unflatten_paths(branch) for name, branch in branches.items()}
