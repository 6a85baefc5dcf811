"""The code paths that only an accelerator takes, and their assumptions about CUDA."""

import io
from types import SimpleNamespace

import pytest
import torch
from scipy import stats
from torch.utils._python_dispatch import TorchDispatchMode

import torchsmc
from tests import exact
from tests.exact import SERIES, assert_mean, model_with
from torchsmc import BootstrapFilter, FilterState
from torchsmc.backends.inductor.program import align_rows, to_program_layout
from torchsmc.backends.inductor.rng import DRAWS, FusedGenerator
from torchsmc.resampling.schemes import UNCHECKED_SCHEMES
from torchsmc.tensors import context, ranks, rng_streams, weights


def sparse_weights(size):
    values = torch.rand(size, 3).pow(20) * (torch.rand(size, 3) < 0.5)
    values[:2] = values[-2:] = 0
    return values / values.sum(0)


@pytest.mark.parametrize("scheme", UNCHECKED_SCHEMES.values())
def test_the_same_noise_gives_the_ancestors_of_a_cpu(scheme, monkeypatch):
    values, found = sparse_weights(50_000), []
    for host in ("cpu", "none"):
        monkeypatch.setattr(context, "HOST", host)
        torch.manual_seed(1)
        found.append(scheme(values, len(values)))
    assert (found[0] == found[1]).double().mean() > 0.999


def test_the_running_sum_of_accelerators_is_exact():
    values = torch.rand(10_000).pow(30) * (torch.rand(10_000) < 0.5)
    values /= values.sum()
    running = weights.exact_running_sum(values)
    assert (running.diff() >= 0).all() and not running.diff()[values[1:] == 0].any()
    assert running[-1] == weights.exact_running_sum(values.flip(0))[-1]
    assert torch.allclose(running / running[-1], weights.weights_cdf(values), atol=1e-10)


class RoundingErrors(TorchDispatchMode):
    """Perturbs each floating-point cumulative sum by an ulp, and puts uniforms at an extreme."""

    def __init__(self, end):
        super().__init__()
        self.end = end

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if func is torch.ops.aten.cumsum.default and result.is_floating_point():
            return result.nextafter(torch.randn_like(result) * torch.inf)
        if func is torch.ops.aten.rand.default and self.end is not None:
            return result.where(torch.rand_like(result) < 0.3, self.end)
        return result


@pytest.mark.parametrize("end", [None, 0.0, 1 - 2.0**-24])
def test_no_rounding_and_no_extreme_draw_picks_a_particle_of_zero_weight(end, accelerated):
    values = sparse_weights(20_000)
    with RoundingErrors(end):
        picks = [scheme(values, len(values)) for scheme in UNCHECKED_SCHEMES.values()]
        picks += [weights.draw_indices(values.log(), 5000), weights.draw_index(values)[None]]
    assert all((values.gather(0, chosen) > 0).all() for chosen in picks)


@pytest.mark.slow
def test_the_tails_survive_float32(accelerated):
    chances = torch.tensor([1e-5, 0.3, 0.0, 0.7 - 1e-5])
    for picks in (
        weights.draw_index(chances[:, None].expand(-1, 3_000_000)),
        weights.draw_indices(chances.log(), 3_000_000),
    ):
        assert_mean(torch.nn.functional.one_hot(picks, 4), chances)
    generator, shape = FusedGenerator(torch.tensor(5)), (4_000_000,)
    cauchy = DRAWS[torch.ops.aten.cauchy_](generator, shape, torch.float32, None)
    for draws, distribution in (
        (cauchy, stats.cauchy),
        (generator.normal(shape, torch.float32), stats.norm),
    ):
        for level in (1e-5, 1e-3, 0.3):
            assert_mean(
                torch.stack([draws < distribution.ppf(level), draws > distribution.isf(level)], 1),
                level,
            )


def test_every_argument_of_a_kernel_starts_on_sixteen_bytes():
    for column in (torch.arange(15.0).view(5, 3), torch.arange(5), torch.rand(4, 3, 3) > 0.5):
        assert align_rows(column).equal(column)
        assert not any(row.data_ptr() % 16 or not row.is_contiguous() for row in align_rows(column))
        assert to_program_layout(column[1]).data_ptr() % 16 == 0


def test_a_stream_is_that_of_the_run_s_own_gpu(monkeypatch):
    states = {torch.device("cuda", index): torch.tensor([index]) for index in (0, 1)}
    module = SimpleNamespace(
        get_rng_state=states.get, set_rng_state=lambda x, at: states.update({at: x})
    )
    monkeypatch.setattr(rng_streams, "_accelerator_module", lambda device: module)
    saved = rng_streams.new_stream(0, "test") | {"cuda": torch.tensor([7])}
    with rng_streams.use_stream(saved, torch.device("cuda:1")):
        assert [int(x) for x in states.values()] == [0, 7]
    assert [int(x) for x in states.values()] == [0, 1]


@pytest.mark.parametrize("switch", ["old", "new"])
def test_tf32_is_off_in_a_run_and_back_after_it(switch):
    matmul, seen = torch.backends.cuda.matmul, set()
    model = model_with(transition=lambda x, step: seen.add(matmul.fp32_precision) or x)
    try:
        if switch == "old":
            torch.set_float32_matmul_precision("high")
        else:
            matmul.fp32_precision = "tf32"
        BootstrapFilter(model, 5).run(SERIES)
        assert seen == {"ieee"} and matmul.fp32_precision == "tf32"
        assert switch == "new" or torch.get_float32_matmul_precision() == "high"
    finally:
        torch.set_float32_matmul_precision("highest")


@pytest.mark.parametrize("resampler", ["systematic", "residual", "independent_weighted"])
def test_deterministic_mode_changes_nothing(resampler, accelerated):
    """It also fills new memory with NaN, so this shows that none is read."""
    pf = BootstrapFilter(exact.Level(), 30, resampler=resampler)
    expected = pf.run(SERIES, seed=0, quantiles=[0.5])
    torch.use_deterministic_algorithms(True)
    try:
        found = pf.run(SERIES, seed=0, quantiles=[0.5])
    finally:
        torch.use_deterministic_algorithms(False)
    assert found.quantiles.equal(expected.quantiles) and found.mean.equal(expected.mean)


def test_ranks_send_only_what_nccl_carries(monkeypatch):
    """It has no gather of objects, no bool and no int16, and wants equal, contiguous tensors."""

    def all_gather(parts, message, group):
        assert message.dtype == torch.uint8 and all(x.is_contiguous() for x in [message, *parts])
        for part in parts:
            assert part.shape == message.shape
            part.copy_(message)

    monkeypatch.setattr(ranks.dist, "all_gather", all_gather)
    rows = {"flags": torch.tensor([True, False]), "short": torch.ones(2, 3).short().T[:2]}
    group = SimpleNamespace(rank=lambda: 0, size=lambda: 2)
    found = ranks.run_sharded(lambda: {"rows": rows}, 4, group, torch.device("cpu"))["rows"]
    assert all(found[key].equal(torch.cat([x, x])) for key, x in rows.items())


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU to open it on")
def test_a_checkpoint_from_a_gpu_opens_without_one(accelerated):
    pf, file = BootstrapFilter(exact.Level(), 20), io.BytesIO()
    state = pf.run(SERIES).state
    torchsmc.results.state.stream_of(state)["cuda"] = torch.zeros(16, dtype=torch.uint8)
    saved = state.state_dict()
    assert saved["device"] == "cpu"
    torch.save(saved | {"device": "cuda:1"}, file)
    file.seek(0)
    opened = FilterState.from_state_dict(torch.load(file, weights_only=True))
    assert pf.step(opened, 0.3).particles.equal(pf.step(state, 0.3).particles)
    assert FilterState.from_state_dict(saved | {"device": "meta"}).particles.is_meta
