"""The manual's code runs with the pretend accelerator as PyTorch's default device.

The README always runs, and the other pages under `TORCHSMC_CONFORMANCE=*`. Every operation costs a
call of Python here, so the fits are cut to a few iterations.
"""

import re
from functools import wraps

import pyro
import pytest
import torch

from tests.conformance.test_table import PATTERN
from tests.device.accelerator import DEVICE
from tests.test_docs import PAGES, _apart, code_of  # noqa: F401
from torchsmc import learning

LIMITS = {"num_samples": 4, "warmup_steps": 2, "num_iterations": 2, "num_replicates": 2}
REWRITES = {
    r'"cuda" if .* else "cpu"': f'"{DEVICE}"',
    r"y = torch\.randn\(200, device": "y = torch.randn(8, device",
    r"for _ in range\(\d\d+\)": "for _ in range(2)",
    r"get_samples\(\d+\)": "get_samples(2)",
    r"returns = Volatility\(\)\.simulate\(200": "returns = Volatility().simulate(8",
}

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def shortened(function, *names):
    @wraps(function)
    def call(*args, **options):
        return function(*args, **options | {name: LIMITS[name] for name in names})

    return call


@pytest.fixture(autouse=True)
def _short_fits(monkeypatch):
    for owner, name, limited in [
        (learning, "pmmh", ("num_samples", "warmup_steps")),
        (learning, "particle_gibbs", ("num_samples", "warmup_steps")),
        (learning, "iterated_filtering", ("num_iterations", "num_replicates")),
        (learning, "profile", ("num_iterations", "num_replicates")),
        (pyro.infer, "MCMC", ("num_samples", "warmup_steps")),
    ]:
        monkeypatch.setattr(owner, name, shortened(getattr(owner, name), *limited))


def pages():
    return [page for page in (PAGES if PATTERN == "*" else PAGES[:1]) if code_of(page)]


@pytest.mark.parametrize("page", pages(), ids=lambda page: page.name)
def test_a_page_runs_from_top_to_bottom(page):
    names = {"__name__": "page"}
    with DEVICE:
        for block in code_of(page):
            for pattern, text in REWRITES.items():
                block = re.sub(pattern, text, block)
            exec(compile(block, str(page), "exec"), names)
    assert any(torch.is_tensor(x) and x.device == DEVICE for x in names.values())
