"""Seeds, online use, checkpoints, and what a run leaves alone."""

import dataclasses
import gc
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.distributions import Distribution, Normal

import torchsmc
from tests import exact
from tests.exact import FILTERS, RESAMPLERS, SERIES, Level
from torchsmc import BootstrapFilter, FilterState

ROOT = Path(__file__).parents[2]


def assert_same(first, second):
    assert first.t == second.t
    for name in ("particles", "log_weights", "log_likelihood"):
        assert torch.equal(getattr(first, name), getattr(second, name))


@pytest.mark.slow
@settings(derandomize=True, deadline=None, max_examples=60)
@given(
    st.sampled_from(FILTERS),
    st.sampled_from(RESAMPLERS),
    st.sampled_from([None, 0.0, 0.8]),
    st.integers(1, 4),
    st.booleans(),
    st.booleans(),
)
def test_resuming_at_any_step_gives_the_whole_run(kind, resampler, threshold, cut, gaps, batched):
    model, y, inputs = exact.skewed(gaps=gaps)
    y = torch.stack([y, y.flip(0)], 1) if batched else y
    pf = kind(model, 9, resampler=resampler, ess_threshold=threshold)
    whole = pf.run(y, inputs=inputs, seed=5)
    saved = pf.run(y[:cut], inputs=inputs[:cut], seed=5).state.state_dict()
    rest = pf.run(y[cut:], inputs=inputs[cut:], state=FilterState.from_state_dict(saved))
    assert_same(rest.state, whole.state)
    assert torch.equal(rest.mean, whole.mean[cut:])

    state = pf.init(y[0], inputs=inputs[0], seed=5)
    for t in range(1, len(y)):
        state = pf.step(state, y[t], inputs=inputs[t])
    assert_same(state, whole.state)
    assert torch.equal(pf.log_likelihood(y, inputs=inputs, seed=5), whole.log_likelihood)


def test_seeds():
    pf, before = BootstrapFilter(Level(), 20), torch.get_rng_state()
    assert pf.log_likelihood(SERIES, seed=1) == pf.log_likelihood(SERIES, seed=1)
    assert pf.log_likelihood(SERIES, seed=1) != pf.log_likelihood(SERIES, seed=2)
    assert torch.equal(torch.get_rng_state(), before)
    first, second = pf.log_likelihood(SERIES), pf.log_likelihood(SERIES)
    torch.set_rng_state(before)
    assert first != second
    assert pf.log_likelihood(SERIES) == first


def test_a_filter_shares_no_noise_with_data_of_the_same_seed():
    states, y = Level().simulate(1, (50,), seed=0)
    particles = BootstrapFilter(Level(), 50).init(y[0, 0], seed=0).particles
    assert not torch.isin(particles, states).any()


def test_two_filters_stepped_alternately():
    pf = BootstrapFilter(Level(), 20)
    states = [pf.init(SERIES[0], seed=seed) for seed in (1, 2)]
    for y in SERIES[1:]:
        states = [pf.step(state, y) for state in states]
    for seed, state in zip((1, 2), states, strict=True):
        assert_same(state, pf.run(SERIES, seed=seed).state)


def test_a_state_is_immutable_even_under_a_simulator_that_works_in_place():
    model = exact.model_with(transition=lambda x, step: x.add_(torch.randn_like(x)))
    pf = BootstrapFilter(model, 20, ess_threshold=0)
    state = pf.init(0.0)
    assert_same(pf.step(state, 1.0), pf.step(state, 1.0))
    with pytest.raises(dataclasses.FrozenInstanceError):
        state.t = 3


@pytest.mark.slow
def test_online_steps_keep_nothing():
    pf = BootstrapFilter(Level(torch.nn.Parameter(torch.tensor(0.8))), 20)
    state, counts = pf.init(0.0), []
    for _ in range(3):
        for _ in range(300):
            state = pf.step(state, 0.3)
        gc.collect()
        counts.append(len(gc.get_objects()))
    assert not state.particles.requires_grad and not state.log_likelihood.requires_grad
    assert counts[2] - counts[1] < 100


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
def test_an_interruption_leaves_everything_as_it_was(error):
    def transition(x, step):
        if step.inputs:
            raise error
        return Normal(x, 1.0)

    def globals_now():
        return (
            torch.get_default_dtype(),
            Distribution._validate_args,
            torch.get_rng_state().tolist(),
        )

    pf, y = BootstrapFilter(exact.model_with(transition=transition), 20), SERIES.double()
    state = pf.run(y[:2], inputs=[0, 0], seed=0).state
    expected, before = pf.step(state, y[2], inputs=0), globals_now()
    with pytest.raises(error):
        pf.run(y[2:], inputs=[0, 0, 1, 0], state=state)
    assert globals_now() == before
    assert_same(pf.step(state, y[2], inputs=0), expected)


@pytest.mark.slow
def test_resuming_in_a_new_process(tmp_path):
    pf, y = BootstrapFilter(Level(), 30), torch.arange(10.0).sin()
    torch.save(pf.run(y[:5], seed=4).state.state_dict(), tmp_path / "state.pt")
    program = f"""
import torch, torchsmc
from tests.exact import Level
saved = torch.load({str(tmp_path / "state.pt")!r}, weights_only=True)
state, y = torchsmc.FilterState.from_state_dict(saved), torch.arange(10.0).sin()
print(torchsmc.BootstrapFilter(Level(), 30).run(y[5:], state=state).log_likelihood.item())
"""
    printed = subprocess.check_output([sys.executable, "-c", program], cwd=ROOT, text=True)
    assert float(printed) == pf.run(y, seed=4).log_likelihood.item()


@pytest.fixture
def saved():
    """Written by release 0.1.0: `Split` with 8 particles on two series, up to step 2."""
    return torch.load(Path(__file__).with_name("checkpoint_v1.pt"), weights_only=True)


def test_a_version_1_checkpoint_opens_whole(saved):
    state = FilterState.from_state_dict(saved)
    assert (saved["version"], state.t) == (1, 2)
    assert torch.equal(state.particles["level"], saved["particles"]["level"])
    assert torch.equal(state.particles["age"], torch.full((8, 2), 2))
    assert torch.equal(state.log_weights, saved["log_weights"])
    assert torch.equal(state.log_likelihood, saved["log_likelihood"])
    pf = BootstrapFilter(exact.Split(), 8)
    first, second = (pf.step(state, [0.5, 0.1]) for _ in range(2))
    assert first.t == 3
    assert torch.equal(first.log_likelihood, second.log_likelihood)
    assert (first.log_likelihood < state.log_likelihood).all()


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda d: d.update(version=3), "newer"),
        (lambda d: d.update(version=2), "checksum"),
        (lambda d: d.update(version="1"), "damaged"),
        (lambda d: d.pop("stream"), "lacks stream"),
        (lambda d: d.pop("format"), "not a torchsmc checkpoint"),
        (lambda d: d["log_weights"][3].add_(1e-3), "checksum"),
        (lambda d: d.update(log_weights=d["log_weights"][:4]), "checksum"),
        (lambda d: d.update(t=7), "checksum"),
        (lambda d: d.update(particles=None), "checksum"),
    ],
)
def test_a_damaged_checkpoint_is_refused(saved, damage, words):
    damage(saved)
    with pytest.raises(ValueError, match=words):
        FilterState.from_state_dict(saved)


def test_a_checkpoint_of_another_filter_is_refused(saved):
    state = FilterState.from_state_dict(saved)
    with pytest.raises(ValueError, match=r"model Split.*Level"):
        BootstrapFilter(Level(), 8).step(state, 0.0)
    with pytest.raises(ValueError, match=r"8 particles.*num_particles=9"):
        BootstrapFilter(exact.Split(), 9).step(state, 0.0)
    with pytest.raises(TypeError, match="from_state_dict"):
        BootstrapFilter(exact.Split(), 8).step(saved, 0.0)


@pytest.mark.slow
def test_importing_is_light_and_changes_nothing():
    program = """
import sys, torch
state = lambda: (torch.get_rng_state().tolist(), torch.distributions.Distribution._validate_args)
torch.distributions.Distribution.set_default_validate_args(False)
before = state()
import torchsmc
assert state() == before
assert not {"pyro", "pandas", "matplotlib", "torch._inductor.compile_fx"} & set(sys.modules)
assert torchsmc.pyro.PMMH
"""
    subprocess.run([sys.executable, "-c", program], cwd=ROOT, check=True)


def test_the_public_names_exist():
    for module in (torchsmc, torchsmc.models, torchsmc.resampling, torchsmc.learning):
        assert all(hasattr(module, name) for name in module.__all__)


def test_a_method_that_writes_to_x_and_returns_a_distribution():
    model = exact.model_with(transition=lambda x, step: Normal(x.add_(1), 0.1))
    result = BootstrapFilter(model, 20, ess_threshold=0).run([exact.NAN] * 4, history=True)
    assert torch.allclose(result.particles.mean(1), result.mean, atol=1e-5)


def test_resuming_from_a_particle_that_validation_would_reject():
    model = exact.model_with(transition=lambda x, step: Normal(x, x.clamp(min=0)))
    pf = BootstrapFilter(model, 20)
    state = pf.init(0.0)
    state = dataclasses.replace(state, particles=-state.particles.abs(), _probed=None)
    assert pf.step(state, 0.0).t == 1
    assert pf.forecast(state, 1).states.isfinite().all()
