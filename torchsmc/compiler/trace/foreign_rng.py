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
    {
        *("torch", "torchsmc", "pyro", "contextlib", "functools", "abc", "enum", "threading"),
        *("copy", "copyreg", "typing", "weakref", "_weakrefset"),
    }
)
_NOT_SEARCHED = (type, FunctionType, ModuleType, Tensor, np.ndarray, FrameType)
_MAX_DEPTH = 6
_MAX_REFERENTS = 200  # That are followed from one object.

Generator = np.random.BitGenerator | random.Random


class CallProfile:
    """The user's code that a call ran.

    Attributes:
        frames: A frame of each function that it entered, outside PyTorch, Pyro and torchsmc.
    """

    def __init__(self) -> None:
        self.frames: list[FrameType] = []

    @property
    def code(self) -> frozenset[CodeType]:
        """The code objects of the frames."""
        return frozenset(frame.f_code for frame in self.frames)

    def named_objects(self) -> list[object]:
        """Return the frames' variables, and the globals and attributes that their code names."""
        found: list[object] = []
        for frame in self.frames:
            names = frame.f_code.co_names
            named = [*map(frame.f_globals.get, names), *frame.f_locals.values()]
            owners = [x if isinstance(x, type | ModuleType) else type(x) for x in named]
            found += named
            for namespace in _namespaces(owners):
                found += map(namespace.get, namespace.keys() & names)
        return found

    def _on_event(self, frame: FrameType, event: str, _: object) -> None:
        if event == "call":
            package = frame.f_globals.get("__name__", "").partition(".")[0]
            if package not in _LIBRARIES and not package.startswith("namedtuple_"):
                self.frames.append(frame)


@contextmanager
def profile_calls() -> Iterator[CallProfile]:
    """Record the code that the block runs.

    A trace function is told only of calls, and so costs less than a profile function. If a debugger
    has taken that hook, the other is used, and any profiler is paused meanwhile.
    """
    profile = CallProfile()
    install: Callable[..., None] = sys.settrace if sys.gettrace() is None else sys.setprofile
    before = None if install is sys.settrace else sys.getprofile()
    resume: Callable[[], None] = getattr(before, "enable", lambda: install(before))
    with gc_paused():
        install(profile._on_event)
        try:
            yield profile
        finally:
            resume()


def takes_entropy(named: list[object]) -> bool:
    """Return whether code asks the system for random bytes, as an unseeded generator does."""
    return id(os.urandom) in map(id, named)


def reachable_generators(named: list[object]) -> list[Generator]:
    """Return NumPy's and Python's global generators, and those within reach of `named`.

    The search follows attributes and containers. It does not enter functions, since those that ran
    have frames of their own.
    """
    roots = [np.random.random, random.random, *named]  # The first two belong to the global ones.
    generators: list[Generator] = []
    seen: set[int] = set()
    for _ in range(_MAX_DEPTH):
        containers = filter(gc.is_tracked, roots)  # Any other object refers to no generator.
        roots = []
        for x in containers:
            if id(x) in seen or issubclass(type(x), _NOT_SEARCHED):
                continue
            seen.add(id(x))
            if not issubclass(type(x), Generator):
                roots += gc.get_referents(x)[:_MAX_REFERENTS]
            elif type(x) is not random.SystemRandom:
                generators.append(cast(Generator, x))
    return generators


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
