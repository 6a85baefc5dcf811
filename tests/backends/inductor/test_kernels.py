"""The Triton kernels that a GPU would get: built for sm_80 and sm_90, and run by the interpreter.

`TORCHSMC_CUDA_GRID=1` takes the whole grid, in about half an hour.
"""

import json
import math
import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests import exact

pytest.importorskip("triton", reason="Triton is not installed, so no CUDA kernel can be built")

BUILT = [["BootstrapFilter,systematic,scalar,1100000", "BootstrapFilter,independent,scalar,500"]]
RUN = [["BootstrapFilter,systematic,batch,16"]]
if os.environ.get("TORCHSMC_CUDA_GRID"):
    PROBLEMS, SIZES = ("scalar", "vector", "gaps", "batch"), (100, 3000, 100_000)
    BUILT += [
        [
            f"{kind.__name__},{name},{PROBLEMS[(i + j) % 4]},"
            f"{(100, 300)[i % 2] if 'independent' in name else SIZES[(i + j) % 3]}"
            for i, kind in enumerate(exact.FILTERS)
        ]
        for j, name in enumerate(exact.RESAMPLERS)
    ]
    BUILT += [
        [
            f"BootstrapFilter,{name},{problem},{size}"
            for problem in ("dictionary", "counts", "gradient")
        ]
        for name, size in (("systematic", 20_000), ("independent_weighted", 200))
    ]
    BUILT += [[f"BootstrapFilter,{name},scalar,10000000"] for name in ("systematic", "multinomial")]
    BUILT += [["BootstrapFilter,independent,scalar,10000"]]
    OTHERS = {"nested": "vector", "abc": "scalar", "islands": "scalar", "automatic": "vector"}
    OTHERS |= {"automatic_auxiliary": "dictionary", "RegularizedFilter": "vector"}
    OTHERS |= {"RaoBlackwellizedFilter": "switching", "blocks": "ring"}
    BUILT += [
        [f"{kind},{name},{problem},200" for kind, problem in OTHERS.items()]
        for name in exact.RESAMPLERS
    ]
    RUN += [[f"GuidedFilter,{name},batch,12"] for name in exact.RESAMPLERS if name != "systematic"]
    RUN += [["AuxiliaryFilter,stratified,gaps,50", "BootstrapFilter,systematic,gradient,100"]]


def outcomes(cases, interpret):
    done = subprocess.run(
        [sys.executable, "-m", "tests.backends.inductor.cases", *cases],
        env=os.environ | {"TRITON_INTERPRET": str(int(interpret)), "CUDA_VISIBLE_DEVICES": ""},
        cwd=Path(__file__).parents[3],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr[-3000:]
    found = [json.loads(line) for line in done.stdout.splitlines()]
    assert [outcome["case"] for outcome in found] == cases
    return found


@pytest.mark.slow
@pytest.mark.parametrize("cases", BUILT, ids=" ".join)
def test_kernels_build_and_suit_a_gpu(cases):
    for outcome in outcomes(cases, interpret=False):
        print(outcome)
        kind, resampler, problem, size = outcome["case"].split(",")
        kernels = [kernel for graph in outcome["graphs"] for kernel in graph["kernels"]]
        assert kernels
        for kernel in kernels:
            if kernel["scans"] and kernel["sizes"]["r0_"] >= 2**19:
                assert kernel["kind"] == "split_scan"
            plain = (
                resampler not in ("multinomial", "residual", "branching") and problem != "counts"
            )
            if plain and (kind != "FullyAdaptedFilter" or "independent" not in resampler):
                assert not kernel["float64"] or math.prod(kernel["sizes"].values()) < int(size)
        if (kind, problem) == ("BootstrapFilter", "scalar"):
            (graph,) = outcome["graphs"]
            if resampler == "systematic":
                assert graph["launches"] <= 14 and graph["bytes"] <= 85 * int(size)
            if resampler == "independent":
                assert graph["launches"] <= 8 and graph["largest"] <= 2 * int(size)


@pytest.mark.slow
@pytest.mark.parametrize("cases", RUN, ids=" ".join)
def test_interpreted_kernels_agree_with_the_cpu_and_with_kalman(cases):
    for outcome in outcomes(cases, interpret=True):
        assert outcome.get("errors", 0) < 4.8
        assert outcome["graphs"] and all(graph["agreement"] > 0.995 for graph in outcome["graphs"])
