"""Numba's cache, and builds that meet threads and forks. A tiny function stands for the kernel."""

import importlib
import multiprocessing
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest

from torchsmc.backends.cpu.kernel import independent_resampling, time_loop
from torchsmc.backends.cpu.vm.code_hash import hash_module
from torchsmc.backends.cpu.vm.jit_cache import build, callable_from_python
from torchsmc.backends.numerics.numba_compat import global_compiler_lock
from torchsmc.compiler.waits import warn_of_no_cache

SOURCES = {
    "__init__": "",
    "numbers": "FACTOR = 3",
    "helpers": """
from torchsmc.backends.cpu.vm.jit_cache import jitable
from .numbers import FACTOR

@jitable
def scaled(x):
    return FACTOR * x
""",
    "main": """
from torchsmc.backends.cpu.vm.primitives import atomic_add
from .helpers import scaled

def add(address, x):
    atomic_add(address, scaled(x))
""",
}


@pytest.fixture
def package(tmp_path, monkeypatch):
    (folder := tmp_path / "tiny").mkdir()
    for name, source in SOURCES.items():
        (folder / f"{name}.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    yield folder
    forget()


def forget():
    for name in [name for name in sys.modules if name.partition(".")[0] == "tiny"]:
        del sys.modules[name]


def afresh():
    """The function as a new process would find it."""
    forget()
    return importlib.import_module("tiny.main").add


def outcome(function):
    """Return the function's result for 7, and whether it came from the cache."""
    built, total = build(function), np.zeros(1, np.int64)
    callable_from_python(built)(total.ctypes.data, 7)
    return total[0], bool(built.owner.cache_hits)


def flipped(data):
    middle = len(data) // 4
    return data[:middle] + bytes([data[middle] ^ 1]) + data[middle + 1 :]


DAMAGES = {"cut": lambda data: data[: len(data) // 2], "empty": lambda _: b"", "flipped": flipped}


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["nbi", "nbc", "nbs"])
@pytest.mark.parametrize("damage", DAMAGES)
def test_a_damaged_file_costs_one_build(package, suffix, damage):
    assert outcome(afresh()) == (21, False)
    (file,) = package.parent.rglob(f"*.{suffix}")
    file.write_bytes(DAMAGES[damage](file.read_bytes()))
    assert outcome(afresh()) == (21, False)
    assert outcome(afresh()) == (21, True)


@pytest.mark.parametrize(
    ("name", "old", "new", "expected"), [("numbers", "3", "5", 35), ("helpers", "*", "+", 10)]
)
def test_a_change_in_another_module_is_built_and_replaces_the_old(
    package, name, old, new, expected
):
    assert outcome(afresh()) == (21, False)
    (package / f"{name}.py").write_text(SOURCES[name].replace(old, new))
    assert outcome(afresh()) == (expected, False)
    assert outcome(afresh()) == (expected, True)
    assert len(list(package.parent.rglob("*.nbc"))) == 1


@pytest.mark.parametrize(
    "name", ["LOST_TRACK_MARGIN", "REMOTE_LOG_LIKELIHOOD", "MIN_RECYCLED_ROWS"]
)
def test_the_kernels_key_has_the_constants_of_resampling(name, monkeypatch):
    before = hash_module(time_loop.__name__)
    monkeypatch.setattr(independent_resampling, name, 2 * getattr(independent_resampling, name))
    assert hash_module(time_loop.__name__) != before


def test_a_cache_that_cannot_be_read_is_done_without(package):
    assert outcome(afresh()) == (21, False)
    (file,) = package.parent.rglob("*.nbi")
    file.unlink()
    file.mkdir()
    warn_of_no_cache.cache_clear()
    with pytest.warns(UserWarning, match="NUMBA_CACHE_DIR"):
        assert outcome(afresh()) == (21, False)


def test_no_folder_to_cache_in_costs_one_warning(package, monkeypatch):
    (in_the_way := package / "__pycache__").touch()
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(in_the_way))
    for variable in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(variable, str(in_the_way))
    warn_of_no_cache.cache_clear()
    with pytest.warns(UserWarning, match="NUMBA_CACHE_DIR") as caught:
        assert [outcome(afresh()), outcome(afresh())] == [(21, False)] * 2
    assert len(caught) == 1


def test_threads_that_ask_at_once_get_one_build(package):
    function, barrier = afresh(), threading.Barrier(4)

    def ask(_):
        barrier.wait()
        return build(function)

    with ThreadPoolExecutor(4) as pool:
        assert len({id(built) for built in pool.map(ask, range(4))}) == 1
    assert outcome(function) == (21, False)


@pytest.mark.skipif(sys.platform != "linux", reason="forks beside threads are for Linux")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_child_can_build_after_a_fork_during_a_build(package):
    function, building = afresh(), threading.Event()

    def in_parent():
        with global_compiler_lock:
            building.set()
            build(function)

    def in_child():
        with ThreadPoolExecutor(1) as pool:  # Any of its threads, not only the one that forked.
            assert pool.submit(outcome, afresh()).result()[0] == 21

    (thread := threading.Thread(target=in_parent)).start()
    building.wait()
    (child := multiprocessing.get_context("fork").Process(target=in_child)).start()
    thread.join()
    child.join(60)
    code = child.exitcode
    child.kill()
    assert code == 0
