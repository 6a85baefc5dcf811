"""NVRTC builds the kernel for real GPUs, once for a structure, through a cache that is safe.

`TORCHSMC_CUDA_GRID=1` builds every filter with every resampler, and generated models.
"""

import os
import re
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import torchsmc
from tests import exact
from tests.backends.cuda import models
from tests.compiler.generated import Case
from torchsmc.backends.cuda import disk_cache, launch, nvrtc, routines
from torchsmc.compiler.ir.opcodes import OPCODES
from torchsmc.compiler.waits import warn_of_no_cache

ARCHITECTURES = ["sm_80", "sm_90"]
RESAMPLERS = ["systematic", "stratified", "multinomial", "independent", "independent_weighted"]
needs_grid = pytest.mark.skipif("TORCHSMC_CUDA_GRID" not in os.environ, reason="it takes minutes")


def source_for(model, kind=torchsmc.BootstrapFilter, y=None, inputs=None, size=20, **options):
    y = model.simulate(4, seed=0)[1] if y is None else y
    pf = kind(model, size, compile="cuda_kernel", **options)
    return models.source_of(lambda: pf.run(y, inputs=inputs))


def assert_builds(source, architecture, may_spill=False):
    cubin, log = nvrtc.build(source, architecture)
    assert cubin.startswith(b"\x7fELF") and b"run_filters" in cubin
    spills = re.findall(r"(\d+) bytes spill", log)
    assert spills and (may_spill or set(spills) == {"0"}), log
    return log


@pytest.mark.slow
@pytest.mark.parametrize("architecture", ARCHITECTURES)
@pytest.mark.parametrize(
    ("make", "options"),
    [
        (models.volatility, {}),
        (models.tracking, {"resampler": "independent_weighted"}),
        (lambda: exact.Level().linear(), {"kind": torchsmc.AuxiliaryFilter}),
        (models.Epidemic, {"resampler": "multinomial"}),
    ],
    ids=["volatility", "tracking", "auxiliary", "epidemic"],
)
def test_common_models_build_and_do_not_spill(make, options, architecture):
    assert_builds(source_for(make(), **options), architecture)


@pytest.mark.slow
def test_every_sampler_builds_in_float64():
    y = torch.zeros(3, dtype=torch.float64)
    source = source_for(models.EveryDraw(), y=y, resampler="independent", ess_threshold=0.5)
    assert_builds(source, "sm_90", may_spill=True)


@pytest.mark.slow
@pytest.mark.parametrize("type_name", ["float", "double"])
def test_every_operation_builds_and_the_most_hoisted_terms_fit(type_name):
    """Each operation's C joins a real kernel, where a missing overload would be an error."""
    assert OPCODES.keys() - routines.EXPRESSIONS.keys() - routines.STATEMENTS.keys() == {
        *("literal", "write", "accumulate", "sum", "max")  # `kernel/weights.cuh` has the sums.
    }
    lines = []
    for name, text in routines.EXPRESSIONS.items():
        if OPCODES[name].arity and not OPCODES[name].f64_only and name != "lookup":
            operands = ["x", "y", "x"][: OPCODES[name].arity]
            filled = text.format(*operands, operands=", ".join(operands), type=type_name, slot=1)
            lines.append(f"x = {filled};")
    opening = "real inherited, int place) {"
    added = f"{{ {type_name} x = n, y = ancestor; {' '.join(lines)} hoisted[n].f64 = x; }}"
    source = source_for(exact.Level()).replace(opening, opening + added)
    source = re.sub(r"MAX_HOISTED = \d+", f"MAX_HOISTED = {launch.MAX_HOISTED}", source)
    assert added in source
    log = assert_builds(source, "sm_80", may_spill=True)
    static_bytes = int(re.search(r"(\d+) bytes smem", log)[1])
    assert 8 * launch.MAX_HOISTED < static_bytes <= 48 * 1024 - 8 * launch._MAX_SHARED_CDF


@needs_grid
@pytest.mark.parametrize("resampler", RESAMPLERS)
@pytest.mark.parametrize("kind", exact.FILTERS)
def test_every_filter_builds(kind, resampler):
    model, y, inputs = exact.skewed(gaps=True)
    source = source_for(model, kind, y, inputs, resampler=resampler)
    for architecture in ARCHITECTURES:
        assert_builds(source, architecture)


@needs_grid
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("seed", range(6))
def test_generated_models_build(seed):
    case = Case(seed, noisy=True)
    model = case.model(torch.tensor(0.8, dtype=case.dtype), spread=True)
    source = source_for(model, y=case.y, inputs=case.inputs)
    assert_builds(source, ARCHITECTURES[seed % 2], may_spill=True)


def test_one_text_serves_all_sizes_and_parameters():
    first = source_for(exact.Level(0.8), y=exact.SERIES, size=20)
    assert source_for(exact.Level(0.3, 2.0), y=exact.SERIES[:3], size=5000) == first
    batches = [exact.repeated(exact.SERIES, copies) for copies in (3, 7)]
    assert len({source_for(exact.Level(), y=y) for y in batches}) == 1


def test_an_error_names_its_file_and_line():
    with pytest.raises(RuntimeError, match=r"NVRTC_ERROR_COMPILATION: some.cuh\(2\).*missing"):
        nvrtc.build('#line 1 "some.cuh"\n\nint x = missing;', "sm_80")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("TORCHSMC_CACHE_DIR", str(tmp_path))
    return tmp_path / "cuda"


def test_a_kernel_is_built_again_only_if_its_file_is_damaged(folder, monkeypatch):
    builds, build = [], nvrtc.build
    monkeypatch.setattr(nvrtc, "build", lambda *args: builds.append(args) or build(*args))
    source = 'extern "C" __global__ void nothing() {}'
    cubin = nvrtc.cached_cubin(source, "sm_80")
    assert nvrtc.cached_cubin(source, "sm_80") == cubin and len(builds) == 1
    (path,) = folder.iterdir()
    whole = path.read_bytes()
    for count, damaged in enumerate([b"", whole[:-9], whole[:99] + b"?" + whole[100:]], 2):
        path.write_bytes(damaged)
        assert nvrtc.cached_cubin(source, "sm_80") == cubin and len(builds) == count
    assert nvrtc.cached_cubin(source, "sm_90") != cubin


def test_a_reader_sees_whole_files_while_others_write(folder):
    versions = [bytes([number]) * 300_000 for number in range(4)]
    disk_cache.write("key", versions[0])

    def write_and_read(contents):
        disk_cache.write("key", contents)
        return disk_cache.read("key") in versions

    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(write_and_read, versions * 20))
    assert len([*folder.iterdir()]) == 1


def test_a_folder_that_cannot_be_written_to_costs_one_warning(folder):
    folder.write_text("a file stands in the folder's place")
    warn_of_no_cache.cache_clear()
    with pytest.warns(UserWarning, match="TORCHSMC_CACHE_DIR") as caught:
        for key in ("one", "two"):
            disk_cache.write(key, b"contents")
    assert len(caught) == 1 and disk_cache.read("one") is None
