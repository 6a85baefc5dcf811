"""Which statements of a method reach the outer Pyro program, and which programs are refused."""

import subprocess
import sys

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.nn import PyroModule, PyroSample

from tests.exact import assert_mean, model_with, repeated
from tests.model.sites.programs import COUNTS, READINGS, Y, enumerated, guide, switching
from tests.model.sites.test_exact import factorial
from torchsmc import BootstrapFilter, GuidedFilter, ModelError, StateSpaceModel
from torchsmc.pyro import ParticleHMM

SERIES = torch.tensor([0.3, -0.5, 0.8, 1.1, 0.2])


def sample_names(program):
    nodes = poutine.trace(program).get_trace().nodes
    return [name for name, site in nodes.items() if site["type"] in ("sample", "param")]


def test_no_site_leaks_and_no_plate_reaches_in():
    pf = BootstrapFilter(factorial(), 50)
    alone = pf.log_likelihood(SERIES, seed=0)

    def program():
        with pyro.plate("series", 3), poutine.scale(scale=2.0), poutine.mask(mask=False):
            assert pf.log_likelihood(SERIES, seed=0) == alone
            assert pf.model.simulate(4)[0].shape == (4, 2)
        with pyro.plate("series", 3):
            pyro.sample("y", ParticleHMM(pf, 5), obs=SERIES)

    def renamed():
        with poutine.block(hide=["series"]):
            program()

    assert sample_names(renamed) == ["y"]


def test_parameters_and_priors_of_modules_reach_the_program_around():
    class Inner(StateSpaceModel, PyroModule):
        def __init__(self):
            super().__init__()
            self.pull = PyroSample(dist.Uniform(0.0, 1.0))

        def initial(self):
            return pyro.sample("x", dist.Normal(0.0, 1.0))

        def transition(self, x, step):
            return pyro.sample("x", dist.Normal(self.pull * x, 1.0))

        def likelihood(self, x, step):
            pyro.sample("y", dist.Normal(x, pyro.param("sensor", torch.tensor(0.5))))

    class Outer(PyroModule):
        def __init__(self):
            super().__init__()
            self.inner = Inner()

        def forward(self):
            pyro.factor("fit", BootstrapFilter(self.inner, 20).log_likelihood(SERIES))

    with pyro.get_param_store().scope():
        assert set(sample_names(Outer())) == {"inner.pull", "sensor", "fit"}


def test_a_particle_hmm_takes_the_parts_concatenated():
    distribution = ParticleHMM(BootstrapFilter(switching(), 20), 5).expand([2000])
    assert distribution.sample().shape == (2000, 5, 2)
    assert_mean(
        (distribution.log_prob(torch.stack([READINGS, COUNTS], -1)) - enumerated()[0]).exp(), 1.0
    )


def late_factor(x, step):
    if step.t == 3:
        pyro.factor("late", -x * x)
    return dist.Normal(x, 1.0)


def late_reading(x, step):
    for name in ["y", "late"][: 1 + (step.t == 3)]:
        pyro.sample(name, dist.Normal(x, 1.0))


def subsampled(x, step):
    with pyro.plate("shocks", 4, subsample_size=2):
        return x + pyro.sample("shock", dist.Normal(0.0, 1.0)).sum(-1)


def site(name):
    return lambda x, step: pyro.sample(name, dist.Normal(x, 1.0))


@pytest.mark.filterwarnings("ignore::torchsmc.CompileWarning")
@pytest.mark.parametrize("compile", [False, True])
@pytest.mark.parametrize(
    ("methods", "words"),
    [
        ({"likelihood": late_factor}, "'late' weights the particles at some steps only"),
        ({"likelihood": late_reading}, "'late' exists at some steps only"),
        ({"transition": subsampled}, "subsamples"),
        ({"transition": lambda x, step: [site("x")(x, step)].clear()}, "must return the state"),
    ],
)
def test_programs_that_are_refused(methods, words, compile):
    with pytest.raises(ModelError, match=words):
        BootstrapFilter(model_with(**methods), 10, compile=compile).run(SERIES)
    assert not poutine.runtime.am_i_wrapped()


@pytest.mark.parametrize(("name", "dim"), [("series", None), ("units", -1)])
def test_a_plate_that_collides_with_the_callers(name, dim):
    def transition(x, step):
        with pyro.plate(name, 2, dim=dim):
            return x + pyro.sample("shock", dist.Normal(0.0, 1.0)).sum(-1)

    pf = BootstrapFilter(model_with(transition=transition), 10)
    pf.run(SERIES)
    with pyro.plate("series", 3), pytest.raises(ModelError, match=f"plate '{name}' collides"):
        pf.run(SERIES)


def test_a_guide_with_a_site_that_the_transition_lacks():
    model = switching(proposal=lambda x, y, step: site("levl")(x["level"], step))
    with pytest.raises(ModelError, match=r"\['levl'\].*\['regime', 'level'\]"):
        GuidedFilter(model, 10).run(Y)


def test_a_simulator_that_draws_by_sites_keeps_its_numbers():
    def moving(sample):
        def transition(x, step):
            for _ in range(2):
                x = x + sample("walk", dist.Normal(torch.zeros_like(x), 0.3))
            if step.t == 3:
                x = x + sample("jump", dist.Categorical(torch.ones(*x.shape, 3)))
            flat = sample("flat", dist.Normal(x.reshape(-1), 0.1))
            return flat.reshape(x.shape)

        initial = dist.Normal(torch.zeros(2), 1.0).to_event(1)
        model = StateSpaceModel.from_functions(
            lambda: initial, transition, lambda x, step: dist.Normal(x.sum(-1), 1.0)
        )
        return BootstrapFilter(model, 50).run(SERIES, seed=0).mean

    assert moving(pyro.sample).equal(moving(lambda _, distribution: distribution()))


def test_a_value_that_is_changed_in_place_is_no_longer_its_site():
    def transition(x, step):
        new = pyro.sample("x", dist.Normal(x, 1.0))
        new += 1
        return new

    with pytest.raises(ModelError, match="density of transition"):
        BootstrapFilter(model_with(transition=transition), 10).smooth(SERIES)


def test_masks_and_scales_weight_observed_sites():
    def likelihood(x, step):
        with pyro.plate("sensors", 3), poutine.mask(mask=torch.tensor([True, False, True])):
            pyro.sample("near", dist.Normal(0 * x[..., None], 1.0))
        with poutine.scale(scale=0.5):
            pyro.sample("far", dist.Normal(0 * x, 2.0), obs=torch.tensor(1.0))

    y = torch.randn(4, 3)
    total = dist.Normal(0.0, 1.0).log_prob(y[:, ::2]).sum()
    total += 2 * dist.Normal(0.0, 2.0).log_prob(torch.tensor(1.0))
    assert torch.allclose(
        BootstrapFilter(model_with(likelihood=likelihood), 5).log_likelihood(y).float(), total
    )


def test_a_parameter_with_a_batch_may_scale_a_site_of_initial():
    scales = torch.tensor([1.0, 2.0, 3.0])
    model = model_with(initial=lambda: scales * pyro.sample("z", dist.Normal(0.0, 1.0)))
    assert_mean(model.simulate(1, 2000)[0][0] ** 2, scales**2)


def test_compiled_models_that_differ_only_in_their_names_are_told_apart():
    def filtered(first, second):
        def likelihood(x, step):
            pyro.sample(first, dist.Normal(x, 0.5))
            pyro.sample(second, dist.Normal(x, 5.0))

        pf = BootstrapFilter(model_with(likelihood=likelihood), 2000, compile=True)
        return pf.run({"a": torch.ones(3), "b": -torch.ones(3)}).mean[-1]

    assert filtered("a", "b") > 0.5 and filtered("b", "a") < -0.5


def test_functions_are_checked():
    model = model_with()
    with pytest.raises(TypeError, match=r"transition must be a function of \(x, step\)"):
        StateSpaceModel.from_functions(model.initial, lambda x: x, model.likelihood)
    with pytest.raises(TypeError, match="no method 'guide'"):
        switching(guide=guide)


@pytest.mark.slow
def test_pyro_is_imported_only_by_the_model():
    program = """
import sys, torch, torchsmc
from torch.distributions import Normal
start, y = lambda: Normal(0.0, 1.0), torch.zeros(3)
move = lambda x, step: Normal(x, 1.0)
model = torchsmc.StateSpaceModel.from_functions(start, move, lambda x, _: {"y": Normal(x, 1.0)})
torchsmc.BootstrapFilter(model, 5).run({"y": y})
assert "pyro" not in sys.modules
def initial():
    import pyro
    return pyro.sample("x", pyro.distributions.Normal(0.0, 1.0))
model = torchsmc.StateSpaceModel.from_functions(initial, move, move)
assert model.simulate(1, 50)[0].std() > 0
"""
    subprocess.run([sys.executable, "-c", program], check=True)


def test_the_accelerator_code_path_takes_sites(replayed):
    pf = BootstrapFilter(switching(), 12, compile="inductor")
    y = repeated(torch.stack([READINGS, COUNTS], -1), 2000)
    assert_mean((pf.log_likelihood(y) - enumerated()[0]).exp(), 1.0)
    assert replayed
