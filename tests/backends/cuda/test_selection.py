"""Which runs go to the CUDA kernel, what `explain` says of the rest, and how it is launched."""

import pytest
import torch

import torchsmc
from tests import exact
from tests.backends.cuda import stand_in
from torchsmc import BootstrapFilter
from torchsmc.backends.cuda import filter as cuda_filter
from torchsmc.backends.cuda import nvrtc

Y = exact.SERIES[:3]


def back_end_of(pf, y=Y):
    return " ".join(pf.explain(y).partition("back end: ")[2].partition("override")[0].split())


class Network(exact.Level):
    weights = torch.eye(60) / 60

    def transition(self, x, step):
        return super().transition((x[..., None].expand(*x.shape, 60) @ self.weights).sum(-1), step)


@pytest.mark.parametrize(
    ("model", "size", "options", "reason"),
    [
        (exact.Level(), 100_000, {}, "only 1 of the device's 100 multiprocessors"),
        (exact.Level(), 500, {"resampler": "independent"}, "250,000 particles a step"),
        (exact.Level(), 10, {"resampler": "residual"}, "way of resampling"),
        (Network(), 10, {}, "large matrices"),
    ],
)
def test_inductor_runs_where_the_kernel_would_not_pay(model, size, options, reason, driver):
    said = back_end_of(BootstrapFilter(model, size, compile=True, **options))
    assert said.startswith("Inductor") and reason in said and not driver.loaded


def test_a_batch_that_fills_the_device_has_the_kernel(driver):
    pf = BootstrapFilter(exact.Level(), 500, resampler="independent", compile=True)
    assert back_end_of(pf, exact.repeated(Y, stand_in.MULTIPROCESSORS)).startswith("CUDA kernel")


def test_the_choice_can_be_overridden(driver, monkeypatch):
    monkeypatch.setattr(cuda_filter, "_MAX_TERMS", 5)
    assert "the step is long" in back_end_of(BootstrapFilter(exact.Level(), 10, compile=True))
    forced = BootstrapFilter(exact.Level(), 100_000, compile="cuda_kernel")
    assert back_end_of(forced).startswith("CUDA kernel")
    for compile in ("inductor", "cuda_graphs"):
        assert back_end_of(BootstrapFilter(exact.Level(), 9, compile=compile)).startswith(
            "Inductor"
        )


def test_asking_in_vain_for_the_kernel_warns(driver):
    pf = BootstrapFilter(exact.Level(), 10, resampler="residual", compile="cuda_kernel")
    with pytest.warns(torchsmc.CompileWarning, match="way of resampling"):
        assert pf.log_likelihood(Y).isfinite()


def test_a_pathwise_gradient_is_left_to_inductor(driver, replayed):
    pull = torch.tensor(0.8, requires_grad=True)
    pf = BootstrapFilter(exact.Level(pull), 10, compile=True)
    pf.log_likelihood(Y, gradient="pathwise").backward()
    assert pull.grad.isfinite() and replayed and not driver.launches


def test_a_build_that_fails_leaves_the_run_to_inductor(driver, monkeypatch, tmp_path):
    def fail(*_):
        raise RuntimeError("NVRTC gave NVRTC_ERROR_OUT_OF_MEMORY")

    monkeypatch.setenv("TORCHSMC_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(nvrtc, "build", fail)
    pf = BootstrapFilter(exact.Level(), 10, compile=True)
    assert pf.log_likelihood(Y).isfinite() and "OUT_OF_MEMORY" in back_end_of(pf)


def test_a_launch_that_fails_raises():
    pf = BootstrapFilter(exact.Level(), 10, compile=True)
    with (
        stand_in.emulated(run=lambda *_: False),
        pytest.raises(RuntimeError, match="LAUNCH_FAILED"),
    ):
        pf.run(Y)


@pytest.mark.slow
def test_a_series_is_one_launch_of_one_module(driver):
    y = exact.repeated(torch.randn(200), 3)
    for pull, size in ((0.8, 20), (0.5, 33)):
        BootstrapFilter(exact.Level(pull), size, compile=True).run(y)
    assert driver.launches == [(3, 32), (3, 64)] and len(driver.loaded) == 1
