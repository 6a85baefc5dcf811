"""`python -m torchsmc.selfcheck` passes, and can fail."""

import pytest
import torch

from torchsmc import selfcheck
from torchsmc.resampling import classical


@pytest.mark.slow
def test_it_passes(capsys):
    assert selfcheck.main() == 0
    assert capsys.readouterr().out.count("| ok |") >= 22


def test_a_wrong_filter_a_crash_and_wild_results_fail_it(monkeypatch, capsys):
    pick = classical.draw_ancestors
    monkeypatch.setattr(
        classical, "draw_ancestors", lambda scheme, weights: pick(scheme, weights / 2)
    )
    checks = {"wrong": selfcheck._filtering, "crash": lambda *_: 1 / 0}
    checks["wild"] = lambda *_: 100 * torch.randn(1000)
    monkeypatch.setattr(selfcheck, "_paths", lambda device: {False: checks})
    assert selfcheck.main() == 1
    assert capsys.readouterr().out.count("FAILED") >= 3
