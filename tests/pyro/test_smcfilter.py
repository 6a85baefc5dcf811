"""The drop-in for Pyro's `SMCFilter`."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.contrib.epidemiology import compartmental
from pyro.contrib.epidemiology.models import SimpleSIRModel
from pyro.infer.smcfilter import SMCFailed

import torchsmc
from tests import exact
from tests.exact import assert_mean
from torchsmc.pyro import SMCFilter

Y = torch.tensor([[0.9, -0.3], [1.8, 0.2], [-0.4, 1.5], [0.6, 0.7]])


class Model:
    """Two independent levels in an inner plate. It counts time, and adds a key along the way."""

    def init(self, state):
        self.t = 0
        with pyro.plate("levels", 2):
            state["z"] = pyro.sample("z_0", dist.Normal(0.0, 1.0))

    def step(self, state, y):
        self.t += 1
        with pyro.plate("levels", 2):
            state["before"] = state["z"]
            state["z"] = pyro.sample(f"z_{self.t}", dist.Normal(0.8 * state["z"], 0.7))
            pyro.sample(f"y_{self.t}", dist.Normal(state["z"], 1.2), obs=y)


class Guide:
    def init(self, state):
        self.t = 0

    def step(self, state, y):
        self.t += 1
        with pyro.plate("levels", 2):
            pyro.sample(f"z_{self.t}", dist.Normal(0.6 * state["z"] + 0.3 * y, 0.8))


class Empty:
    def init(self, state, *args):
        pass

    step = init


def filtered(guide, size, model=None, **options):
    smc = SMCFilter(model or Model(), guide, size, 1, **options)
    smc.init()
    for y in Y:
        smc.step(y)
    return smc


def oracle():
    def noise(scale):
        return dist.Normal(torch.zeros(2), scale).to_event(1)

    return dist.GaussianHMM(
        noise(1.0), 0.8 * torch.eye(2), noise(0.7), torch.eye(2), noise(1.2), duration=4
    )


@pytest.mark.slow
@pytest.mark.parametrize("guide", [Guide, Empty])
@pytest.mark.parametrize("resampler", [*exact.RESAMPLERS, torchsmc.IndependentResampler(True, 20)])
def test_against_gaussian_hmm(resampler, guide):
    size, bias = (80, 1 / 80) if "independent" in str(resampler) else (3000, 0.0)
    runs = [filtered(guide(), size, resampler=resampler, ess_threshold=0.9) for _ in range(40)]
    assert runs[0].model.t == 4 and set(runs[0].state) == {"z", "before"}
    ratios = (torch.stack([smc.log_likelihood for smc in runs]) - oracle().log_prob(Y)).exp()
    assert_mean(ratios, 1.0, bias)
    means = torch.stack([smc.get_empirical()["z"].mean for smc in runs])
    assert_mean(ratios[:, None] * (means - oracle().filter(Y).mean), 0.0, bias)


def test_a_million_float32_particles():
    smc = filtered(Empty(), 10**6, ess_threshold=1)
    assert smc.log_likelihood == pytest.approx(oracle().log_prob(Y).item(), abs=0.01)
    assert torch.allclose(smc.state["z"].mean(0), oracle().filter(Y).mean, atol=0.01)


@pytest.mark.parametrize("resampler", ["systematic", torchsmc.IndependentResampler(True, 8)])
def test_inside_the_epidemiology_heuristic(resampler, monkeypatch):
    made = []

    def make(*args, **options):
        made.append(SMCFilter(*args, resampler=resampler, **options))
        return made[-1]

    monkeypatch.setattr(compartmental, "SMCFilter", make)
    data = torch.tensor([1.0, 1, 2, 3, 2, 4, 1, 2])
    guess = SimpleSIRModel(100, 5.0, data).heuristic(num_particles=256)
    assert made[-1].log_likelihood.isfinite()
    assert (guess["S2I"] >= data).all()


def test_an_empirical_is_a_snapshot():
    smc = filtered(Empty(), 50, ess_threshold=0.01)
    before = smc.get_empirical()["z"]
    weights = before.log_weights.clone()
    smc.step(Y[0])
    assert torch.equal(before.log_weights, weights)


@pytest.mark.parametrize("resampler", ["systematic", "independent"])
def test_failures_leave_the_state_usable(resampler):
    class Bounded(Model):
        def step(self, state, y):
            state["z"] = state["z"] + 1
            pyro.sample("y", dist.Uniform(state["z"][:, :1] - 9, state["z"][:, :1] + 9), obs=y[0])

    smc = filtered(Empty(), 20, Bounded(), resampler=resampler)
    before = smc.state["z"]
    with pytest.raises(SMCFailed):
        smc.step(torch.tensor([99.0]))
    assert smc.state["z"] is before and smc.state._log_weights.shape == (20,)


def test_mistakes_in_a_program_are_named():
    class Stray(Empty):
        def step(self, state, y):
            pyro.sample("typo", dist.Normal(0.0, 1.0))

    class Hoarder(Model):
        def step(self, state, y):
            self.last = pyro.sample("z", dist.Normal(0.0, 1.0))

    class Broken(Model):
        def step(self, state, y):
            pyro.factor("bonus", state["z"][:, :1].log())

    with pytest.raises(torchsmc.ModelError, match="guide samples 'typo'"):
        filtered(Stray(), 10)
    with pytest.warns(UserWarning, match=r"Hoarder\.last.*never be resampled") as caught:
        filtered(Empty(), 10, Hoarder())
    assert len(caught) == 1
    with (
        pytest.raises(torchsmc.ModelError, match=r"'bonus'.*step 1"),
        pyro.validation_enabled(False),
    ):
        filtered(Empty(), 50, Broken())
    with pytest.raises(ValueError, match="num_candidates"):
        SMCFilter(Model(), Empty(), 10**5, 1, resampler="independent")


class Unguided:
    def init(self, state):
        state["z"] = pyro.sample("z", dist.Normal(0.0, 1.0))

    def step(self, state, y):
        self.width = len(state["z"])
        state["z"] = pyro.sample("z", dist.Normal(state["z"], 1.0))
        pyro.sample("y", dist.Normal(state["z"], 1.0), obs=y)


@pytest.mark.parametrize(("threshold", "width"), [(0.0, 30), (None, 900)])
def test_with_no_guide_an_independent_resampler_keeps_to_its_threshold(threshold, width):
    program = Unguided()
    smc = SMCFilter(program, None, 30, 0, resampler="independent_weighted", ess_threshold=threshold)
    totals = []
    for _ in range(100):
        smc.init()
        smc.step(torch.tensor(1.0))
        totals.append(smc.log_likelihood)
    assert program.width == width
    assert_mean(
        torch.stack(totals).exp(), dist.Normal(0.0, 3**0.5).log_prob(torch.tensor(1.0)).exp()
    )
