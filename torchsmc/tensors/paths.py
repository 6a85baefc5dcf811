"""Nested dicts as flat ones."""

from collections.abc import Mapping
from typing import TypeAlias, TypeVar

from .pytree import State

T = TypeVar("T")

Key = tuple[str, ...]
"""The way to one leaf of nested dicts. That of a lone leaf is empty."""

Nest: TypeAlias = T | Mapping[str, "Nest[T]"]


def by_path(tree: Nest[T] | None, path: Key = ()) -> dict[Key, T]:
    """The leaves, each under its key. None has none."""
    if tree is None:
        return {}
    if not isinstance(tree, Mapping):
        return {path: tree}
    return {key: x for name, sub in tree.items() for key, x in by_path(sub, (*path, name)).items()}


def nested(leaves: Mapping[Key, object]) -> State:
    """The inverse of `by_path`."""
    if () in leaves:
        return leaves[()]
    branches: dict[str, dict[Key, object]] = {}
    for key, leaf in leaves.items():
        branches.setdefault(key[0], {})[key[1:]] = leaf
    return {name: nested(branch) for name, branch in branches.items()}
