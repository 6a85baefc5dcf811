"""Detects random draws from outside PyTorch, which a trace would take for constants.

Comparing values cannot reveal them, since a rare event gives the same numbers twice. So one call is
profiled to find the code that it runs, the NumPy and Python generators that this code can reach are
collected, and their states are compared across a second call.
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

_LIBRARIES = frozenset(
    {"torch", "torchsmc", "pyro", "contextlib", "functools", "abc", "enum", "threading"}
)
_NOT_SEARCHED = (type, FunctionType, ModuleType, Tensor, np.ndarray, FrameType, str, int, float)
_MAX_DEPTH = 6
_MAX_REFERENTS = 200  # That are followed from one object.

Generator = np.random.BitGenerator | random.Random


class CallProfile:
    """The user's code that a call ran.

    Attributes:
        frames: A frame of each function that it entered, outside PyTorch, Pyro and torchsmc.
        took_entropy: Whether it asked the system for random bytes, as an unseeded generator does.
    """

    def __init__(self) -> None:
        self.frames: list[FrameType] = []
        self.took_entropy = False

    @property
    def code(self) -> frozenset[CodeType]:
        """The code objects of the frames."""
        return frozenset(frame.f_code for frame in self.frames)

    def generators(self) -> list[Generator]:
        """Return the generators that the frames can reach, and NumPy's and Python's global ones."""
        roots: list[object] = [np.random.random, random.random]  # Their owners are global.
        for frame in self.frames:
            names = frame.f_code.co_names
            named = [frame.f_globals.get(name) for name in names]
            named += frame.f_locals.values()
            owners = [x if isinstance(x, type | ModuleType) else type(x) for x in named]
            roots += named
            for namespace in _namespaces(owners):
                roots += [namespace[name] for name in names if name in namespace]
        return list(_reachable_generators(roots))

    def _on_event(self, frame: FrameType, event: str, called: object) -> None:
        if event == "call":
            package = frame.f_globals.get("__name__", "").partition(".")[0]
            if package not in _LIBRARIES and not package.startswith("namedtuple_"):
                self.frames.append(frame)
        elif called is os.urandom:
            self.took_entropy = True


@contextmanager
def profile_calls() -> Iterator[CallProfile]:
    """Record the code that the block runs. Any other profiler is paused meanwhile."""
    profile = CallProfile()
    profiler = sys.getprofile()
    resume: Callable[[], None] = getattr(profiler, "enable", lambda: sys.setprofile(profiler))
    with gc_paused():
        sys.setprofile(profile._on_event)
        try:
            yield profile
        finally:
            resume()


def states_of(generators: Iterable[Generator]) -> list[object]:
    """Return the generators' states, in a form that can be compared."""
    return [
        x.getstate() if isinstance(x, random.Random) else _comparable(x.state) for x in generators
    ]


def _comparable(state: object) -> object:
    if isinstance(state, dict):
        return [*map(_comparable, state.values())]
    return state.tobytes() if isinstance(state, np.ndarray) else state


def _namespaces(owners: list[type | ModuleType]) -> Iterator[Mapping[str, object]]:
    for owner in set(owners):
        yield from map(vars, owner.__mro__ if isinstance(owner, type) else [owner])


def _reachable_generators(roots: list[object]) -> Iterator[Generator]:
    """Yield the generators that `roots` reach through attributes and containers.

    The search does not enter functions, since those that ran have frames of their own.
    """
    seen: set[int] = set()
    for _ in range(_MAX_DEPTH):
        fresh = {
            id(x): x for x in roots if id(x) not in seen and not issubclass(type(x), _NOT_SEARCHED)
        }
        seen.update(fresh)
        roots = []
        for x in fresh.values():
            if not issubclass(type(x), Generator):
                roots += gc.get_referents(x)[:_MAX_REFERENTS]
            elif type(x) is not random.SystemRandom:
                yield cast(Generator, x)
