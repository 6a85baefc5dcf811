"""Fits on two gloo ranks, on loopback."""

import os
import subprocess
import sys

import pytest

from tests.grid import PRIORS, Y
from tests.learning.distributed.fits_on_ranks import build
from tests.tensors.test_ranks import LOOPBACK, ROOT, free_port
from torchsmc import learning

PROGRAM = ["-m", "tests.learning.distributed.fits_on_ranks"]


@pytest.mark.slow
def test_two_ranks_fit_as_one_process_does():
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    place = ["--master-addr=127.0.0.1", f"--master-port={free_port()}"]
    command = [*torchrun, *place, *PROGRAM, "check"]
    subprocess.run(command, cwd=ROOT, env=os.environ | LOOPBACK, check=True, timeout=600)


@pytest.mark.slow
@pytest.mark.parametrize("fit", ["smc2", "pmmh"])
def test_a_rank_that_dies_ends_the_other(fit):
    """They are started by hand, since torchrun would end the survivor itself."""
    world = {"WORLD_SIZE": "2", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": free_port()}
    ranks = [
        subprocess.Popen(
            [sys.executable, *PROGRAM, fit],
            cwd=ROOT,
            env=os.environ | LOOPBACK | world | {"RANK": str(rank)},
            stderr=subprocess.PIPE,
            text=True,
        )
        for rank in range(2)
    ]
    try:
        errors = [rank.communicate(timeout=300)[1] for rank in ranks]
    finally:
        for rank in ranks:
            rank.kill()
    assert [rank.returncode for rank in ranks] == [1, 3]
    assert "another rank has died" in errors[0]


def test_a_group_must_be_one():
    with pytest.raises(TypeError, match="process group"):
        learning.smc2(PRIORS, build, Y, group=2)
