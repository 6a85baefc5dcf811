"""Two gloo ranks on loopback."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest

import torchsmc

ROOT = Path(__file__).parents[2]
LOOPBACK = {
    "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
    "OMP_NUM_THREADS": "1",
}


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])


@pytest.mark.slow
def test_two_ranks_have_the_distribution_of_one_process():
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    address = ["--master-addr=127.0.0.1", f"--master-port={free_port()}"]
    command = [*torchrun, *address, "-m", "tests.tensors.ranks_program", "check"]
    subprocess.run(command, cwd=ROOT, env=os.environ | LOOPBACK, check=True, timeout=600)


@pytest.mark.slow
def test_a_rank_that_dies_ends_the_other():
    """They are started by hand, since torchrun would end the survivor itself."""
    world = {"WORLD_SIZE": "2", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": free_port()}
    ranks = [
        subprocess.Popen(
            [sys.executable, "-m", "tests.tensors.ranks_program", "die"],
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
    assert "all_gather" in errors[0]


def test_group_must_be_a_process_group():
    with pytest.raises(TypeError, match="process group"):
        torchsmc.IndependentResampler(group=2)
