"""Finds draws from outside PyTorch, which a trace would take for constants.

Their values cannot show them, since a rare event gives the same numbers twice. So a call is watched
to see where it goes, the generators within sight of that code are gathered, and their states are
compared across another call.
"""

import gc
import os
import random
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from types import CodeType, FrameType, FunctionType, ModuleType
from typing import cast

import numpy as np
from torch import Tensor

from ..gc import gc_paused

_OURS = frozenset(
    {"torch", "torchsmc", "pyro", "contextlib", "functools", "abc", "enum", "threading"}
)
_ENDS = (type, FunctionType, ModuleType, Tensor, np.ndarray, FrameType, str, int, float)
_DEPTH, _BREADTH = 6, 200

Generator = np.random.BitGenerator | random.Random


class Visit:
    """Where a call went.

    Attributes:
        frames: A frame of each function that it entered, outside PyTorch, Pyro and torchsmc.
        took_entropy: Whether it asked the system for random bytes, as an unseeded generator does.
    """

    def __init__(self) -> None:
        self.frames: list[FrameType] = []
        self.took_entropy = False

    @property
    def code(self) -> frozenset[CodeType]:
        """That of the frames."""
        return frozenset(frame.f_code for frame in self.frames)

    def generators(self) -> list[Generator]:
        """Those of NumPy and Python that its frames can see, and their global ones."""
        roots: list[object] = [np.random.random, random.random]  # Bound to the global ones.
        for frame in self.frames:
            names = frame.f_code.co_names
            named = [frame.f_globals.get(name) for name in names]
            named += frame.f_locals.values()
            owners = [x if isinstance(x, type | ModuleType) else type(x) for x in named]
            roots += named
            for namespace in _namespaces(owners):
                roots += [namespace[name] for name in names if name in namespace]
        return list(_generators_under(roots))

    def _notice(self, frame: FrameType, event: str, called: object) -> None:
        if event == "call":
            package = frame.f_globals.get("__name__", "").partition(".")[0]
            if package not in _OURS and not package.startswith("namedtuple_"):
                self.frames.append(frame)
        elif called is os.urandom:
            self.took_entropy = True


@contextmanager
def visiting() -> Iterator[Visit]:
    """Watch where the block goes. A profiler that is running is paused for it."""
    visit = Visit()
    profiler = sys.getprofile()
    resume: Callable[[], None] = getattr(profiler, "enable", lambda: sys.setprofile(profiler))
    with gc_paused():
        sys.setprofile(visit._notice)
        try:
            yield visit
        finally:
            resume()


def states_of(generators: Iterable[Generator]) -> list[object]:
    """What changes when one of them draws."""
    return [x.getstate() if isinstance(x, random.Random) else _flat(x.state) for x in generators]


def _flat(state: object) -> object:
    if isinstance(state, dict):
        return [*map(_flat, state.values())]
    return state.tobytes() if isinstance(state, np.ndarray) else state


def _namespaces(owners: list[type | ModuleType]) -> Iterator[Mapping[str, object]]:
    for owner in set(owners):
        yield from map(vars, owner.__mro__ if isinstance(owner, type) else [owner])


def _generators_under(roots: list[object]) -> Iterator[Generator]:
    """Through attributes and containers, but not through code, which has frames of its own."""
    seen: set[int] = set()
    for _ in range(_DEPTH):
        fresh = {id(x): x for x in roots if id(x) not in seen and not issubclass(type(x), _ENDS)}
        seen.update(fresh)
        roots = []
        for x in fresh.values():
            if not issubclass(type(x), Generator):
                roots += gc.get_referents(x)[:_BREADTH]
            elif type(x) is not random.SystemRandom:
                yield cast(Generator, x)
