"""The kernel on real threads has no race and no stray access, and needs each of its barriers."""

import ctypes
import os
import re
import struct
import subprocess
from functools import cache
from pathlib import Path

import pytest
import torch

import torchsmc
from tests import exact
from tests.backends.cuda import models, stand_in
from torchsmc.backends.cuda import launch, source

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::torchsmc.DegeneracyWarning")]

BARRIERS = [
    f"{path.name}:{number}"
    for path in sorted(Path(source.__file__).parent.glob("kernel/*.cuh"))
    for number, line in enumerate(path.read_text().splitlines(), 1)
    if "__syncthreads()" in line
]


class Sanitized(Exception):
    """A sanitizer has made a report."""


@cache
def can_sanitize(sanitizer):
    path = os.path.join(stand_in.scratch_folder(), sanitizer)
    command = ["g++", f"-fsanitize={sanitizer}", "-o", path, "-x", "c++", "-"]
    built = subprocess.run(command, input=b"int main() {}", capture_output=True)
    return built.returncode == 0 and subprocess.run([path], capture_output=True).returncode == 0


def on_threads(case, sanitizer, left_out="", change=lambda fields: fields):
    """Run a case with each launch in a program of its own, on copies of exactly its memory."""
    fields, pack_arguments = {}, launch.pack_arguments

    def remember(given):
        fields.update(change(given))
        return pack_arguments(given)

    def run(text, *shape):
        values = [fields[name] for name, _ in launch.Arguments._fields_]
        given = b"".join(
            struct.pack("QQ", 0, x.nbytes) + ctypes.string_at(x.data_ptr(), x.nbytes)
            if torch.is_tensor(x)
            else struct.pack("QQ", x, 0)
            for x in values
        )
        options = (f"-fsanitize={sanitizer}", "-g1", "-pthread", "-DPER_THREAD=thread_local")
        program = stand_in.build_with_gcc(text, "threads", *options)
        settings = {"TSAN_OPTIONS": "halt_on_error=1:symbolize=0", "ASAN_OPTIONS": "detect_leaks=0"}
        command = [program, *map(str, shape[:3]), left_out]
        done = subprocess.run(command, input=given, capture_output=True, env=settings, timeout=300)
        if done.returncode:
            raise Sanitized(done.stderr.decode()[:3000])
        written = done.stdout
        for x in filter(torch.is_tensor, values):
            ctypes.memmove(x.data_ptr(), written, x.nbytes)
            written = written[x.nbytes :]
        return True

    with stand_in.emulated(run=run), pytest.MonkeyPatch.context() as patch:
        if not can_sanitize(sanitizer):
            pytest.skip(f"g++ cannot make a working program with -fsanitize={sanitizer} here")
        patch.setattr(launch, "pack_arguments", remember)
        return case()


@pytest.fixture(autouse=True)
def _two_warps(monkeypatch):
    """A thread then has two of the 70 particles or one, and a warp none in the second round."""
    monkeypatch.setattr(launch, "MAX_THREADS", 64)


def auxiliary():
    """A lookahead, the moments, a gap, and a filter that loses all its weight."""
    model, y = exact.chain()
    model.emissions[:] = torch.tensor([1.0, 0.0])
    y = torch.tensor([[0, 0], [0, 1], [exact.NAN] * 2, [0, 0]])
    options = {"ess_threshold": 1.0, "criterion": "entropy", "resampler": "stratified"}
    return torchsmc.AuxiliaryFilter(model, 70, compile=True, **options).run(y, seed=0).ess


def independent(weighted):
    def case():
        resampler = torchsmc.resampling.IndependentResampler(weighted=weighted, num_candidates=3)
        pf = torchsmc.BootstrapFilter(
            exact.Level(), 70, resampler=resampler, ess_threshold=0.9, compile=True
        )
        return pf.log_likelihood(exact.SERIES[:3], seed=0)

    return case


def quasi_random():
    pf = torchsmc.BootstrapFilter(exact.Level(), 70, ess_threshold=1.0, compile=True)
    return pf.prepare(exact.SERIES[:2], qmc=True).log_likelihood(seed=0)


def ragged():
    pf = torchsmc.BootstrapFilter(models.Diffusing(), 70, resampler="multinomial", compile=True)
    return pf.log_likelihood(models.ragged_panel()[:3].select([0, 1]), seed=0)


CASES = {
    "I-SIR-w": independent(weighted=True),
    "quasi-random": quasi_random,
    "auxiliary": auxiliary,
    "I-SIR": independent(weighted=False),
    "ragged": ragged,
}


@pytest.mark.parametrize("name", CASES)
def test_threads_neither_race_nor_stray_and_agree(name):
    assert on_threads(CASES[name], "thread").equal(on_threads(CASES[name], "address"))


def test_the_cdf_may_be_in_global_memory(monkeypatch):
    expected = on_threads(quasi_random, "thread")
    monkeypatch.setattr(launch, "_MAX_SHARED_CDF", 0)
    for sanitizer in ("thread", "address"):
        assert on_threads(quasi_random, sanitizer).equal(expected)


@pytest.mark.parametrize("barrier", BARRIERS)
def test_without_any_one_barrier_there_is_a_race(barrier):
    with pytest.raises(Sanitized, match="data race"):
        for case in CASES.values():
            on_threads(case, "thread", left_out=barrier)


def test_memory_that_is_too_short_is_noticed():
    def shorten(fields):
        return fields | {"step_inputs": fields["step_inputs"][:-1]}

    with pytest.raises(Sanitized, match=re.escape("heap-buffer-overflow")):
        on_threads(quasi_random, "address", change=shorten)
