"""Settings for every test, the examples in docstrings among them."""

import os
from importlib.util import find_spec

import pytest
import torch

import torchsmc

os.environ.setdefault("MPLBACKEND", "Agg")
if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)
if find_spec("cuda") is None:  # A CPU build of PyTorch does not bring `cuda.bindings`.
    collect_ignore = ["torchsmc/backends/cuda"]


@pytest.fixture(autouse=True)
def _seeded(doctest_namespace):
    doctest_namespace.update(torch=torch, torchsmc=torchsmc)
    torch.manual_seed(int(os.environ.get("TORCHSMC_TEST_SEED", "0")))


@pytest.fixture(params=["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"])
def device(request):
    """Each device that this machine has."""
    return torch.device(request.param)
