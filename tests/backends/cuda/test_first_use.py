"""The kernel runs only after a child process has checked it. A bad kernel costs one warning."""

import os
import subprocess
import time
import warnings
from contextlib import contextmanager

import pytest
import torch

import torchsmc
from tests import exact
from tests.backends.cuda import stand_in
from torchsmc import selfcheck
from torchsmc.backends.cuda import first_use

pytestmark = pytest.mark.slow


@pytest.fixture
def children(tmp_path):
    """A file with the process id of each child of this test."""
    (tmp_path / "children").touch()
    return tmp_path / "children"


@contextmanager
def new_process(fault, children):
    """Enter what a new process would find: no verdict in memory, but the same cache on disk."""
    with stand_in.emulated(is_checked=False) as driver, pytest.MonkeyPatch.context() as patch:
        patch.setenv("TORCHSMC_CACHE_DIR", str(children.parent))
        child = ("-m", "tests.backends.cuda.child", fault, str(children), "--first-use")
        patch.setattr(first_use, "_CHILD", child)
        yield driver


def filter_twice():
    """Return the warnings of two runs, and check their results."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for size in (20, 30):
            pf = torchsmc.BootstrapFilter(exact.Level(), size, compile=True)
            exact.assert_matches_kalman(pf, exact.SERIES[:3], copies=300)
    return [str(w.message) for w in caught if w.category is not torchsmc.DegeneracyWarning]


def test_a_good_kernel_is_checked_once_and_then_used(children):
    for _ in range(2):
        with new_process("none", children) as driver:
            assert filter_twice() == []
            assert len(driver.launches) == 2
    assert len(children.read_text().split()) == 1


def start_the_clock_at_the_hang(monkeypatch, marker):
    """Make the time limit short, and count it from when the kernel has created `marker`."""
    wait = subprocess.Popen.wait

    def wait_from_the_hang(child, timeout=None):
        while timeout == first_use.TIME_LIMIT and child.poll() is None and not marker.exists():
            time.sleep(0.05)
        return wait(child, timeout)

    monkeypatch.setenv("HANGING", str(marker))
    monkeypatch.setattr(first_use, "TIME_LIMIT", 0.3)
    monkeypatch.setattr(subprocess.Popen, "wait", wait_from_the_hang)


@pytest.mark.parametrize(
    ("fault", "said"),
    [("wrong", "systematic: a wrong result"), ("crash", "status -11"), ("hang", "did not end")],
)
def test_a_bad_kernel_costs_one_warning(fault, said, children, monkeypatch, capfd):
    if fault == "hang":
        start_the_clock_at_the_hang(monkeypatch, children.parent / "hanging")
    for _ in range(2):
        with new_process(fault, children) as driver:
            (warning,) = filter_twice()
            assert said in warning and "Inductor runs" in warning
            assert not driver.loaded
            pf = torchsmc.BootstrapFilter(exact.Level(), 20, compile=True)
            assert "failed its check" in " ".join(pf.explain(exact.SERIES).split())
    assert capfd.readouterr().out == ""
    for child in children.read_text().split():
        with pytest.raises(ProcessLookupError):
            os.kill(int(child), 0)
    assert len(children.read_text().split()) == 1


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("sys.executable", "/no/python"),
        ("sys.frozen", True),
        (f"{first_use.__name__}._CHILD", ("-c", "raise MemoryError('the device is full')")),
    ],
)
def test_a_check_that_cannot_start_costs_one_warning_and_is_not_kept(name, value, children):
    with new_process("none", children) as driver, pytest.MonkeyPatch.context() as patch:
        patch.setattr(name, value, raising=False)
        (warning,) = filter_twice()
    assert "could not start" in warning and not driver.loaded
    assert list(children.parent.iterdir()) == [children]


def test_selfcheck_renews_a_verdict_and_skips_a_kernel_that_fails(children, monkeypatch, capsys):
    paths = {"cuda_kernel": {"smoother": selfcheck._smoothing}}
    monkeypatch.setattr(selfcheck, "_paths", lambda device: paths)
    for verdict, failures in (("out of memory", 1), (first_use.PASSED, 0)):
        monkeypatch.setattr(first_use, "_run_child", lambda device, said=verdict: said)
        with new_process("none", children) as driver:
            assert selfcheck._print_table([torch.device("cpu")]) == failures
        assert (
            bool(driver.launches) == ("| smoother |" in capsys.readouterr().out) == (not failures)
        )
    with new_process("crash", children):
        assert filter_twice() == []
