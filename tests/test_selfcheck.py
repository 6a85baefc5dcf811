"""`python -m torchsmc.selfcheck` passes, and can fail."""

from functools import partial

import pytest

from torchsmc import BootstrapFilter, selfcheck
from torchsmc.resampling import classical


@pytest.mark.slow
def test_it_passes(capsys):
    assert selfcheck.main() == 0
    assert capsys.readouterr().out.count("| ok |") >= 15


def test_a_wrong_filter_and_a_crash_fail_it(monkeypatch, capsys):
    pick = classical.draw_ancestors
    monkeypatch.setattr(
        classical, "draw_ancestors", lambda scheme, weights: pick(scheme, weights / 2)
    )
    checks = {"wrong": partial(selfcheck._filtering, BootstrapFilter), "crash": lambda _: 1 / 0}
    monkeypatch.setattr(selfcheck, "_checks", lambda device: checks.items())
    assert selfcheck.main() == 1
    assert capsys.readouterr().out.count("FAILED") >= 2
