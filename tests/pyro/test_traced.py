"""A compiled program is traced once for PMMH, and is called if it cannot be traced."""

import math
import pickle
import warnings

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import MCMC, SVI, Trace_ELBO, autoguide
from pyro.nn import PyroModule, PyroSample

from tests import grid
from tests.exact import SERIES, Level, assert_mean
from torchsmc import BootstrapFilter, CompileWarning
from torchsmc.pyro import PMMH, ParticleHMM, shapes

pytestmark = pytest.mark.filterwarnings("ignore:.*has not mixed")

PULL = dist.Uniform(-1.0, 1.0)


def observe(model, y=SERIES, name="y", **options):
    pf = BootstrapFilter(model, 200, compile=True)
    pyro.sample(name, ParticleHMM(pf, y.shape[-1], **options), obs=y)


def exactly(model, y=SERIES):
    return model.kalman_filter(y.movedim(-1, 0)).log_likelihood.sum()


class Pushed(Level):
    def likelihood(self, x, step):
        return super().likelihood(x + step.inputs, step)


class Drawn(Level, PyroModule):
    pass


def plain(pull):
    observe(Level(pull))
    return lambda: exactly(Level(pull))


def two_sites(pull):
    observe(Level(pull))
    observe(Level(-pull, sensor=pull.exp()), 2 * SERIES[:4], "other")
    return lambda: exactly(Level(pull)) + exactly(Level(-pull, sensor=pull.exp()), 2 * SERIES[:4])


def a_plate_and_a_factor(pull):
    panel, pulls = torch.stack([SERIES, -SERIES.flip(0)]), pull * torch.tensor([1.0, 0.5])
    pyro.factor("tilt", 3 * pull)
    with pyro.plate("series", 2):
        observe(Level(pulls), panel)
    return lambda: exactly(Level(pulls), panel) + 3 * pull


def by_math(pull):
    observe(Level(pull, sensor=torch.ones(()) * math.exp(pull)))
    return lambda: exactly(Level(pull, sensor=pull.exp()))


def a_branch(pull):
    return plain(pull if pull > 0 else pull / 4)


def an_item(pull):
    observe(Level(pull.item()))
    return lambda: exactly(Level(pull))


def by_numpy(pull):
    return plain(torch.as_tensor(np.sin(pull.numpy())))


def moving_data(pull):
    observe(Level(), SERIES - pull)
    return lambda: exactly(Level(), SERIES - pull)


def moving_inputs(pull):
    observe(Pushed(), inputs=pull.expand(6))
    return lambda: exactly(Level(), SERIES - pull)


def a_mask(pull):
    with poutine.mask(mask=torch.tensor([True, False])):
        observe(Level(pull), torch.stack([SERIES, SERIES]))
    return lambda: exactly(Level(pull))


def a_factor_of_a_filter(pull):
    distribution = ParticleHMM(BootstrapFilter(Level(pull), 200), 6)
    pyro.factor("again", distribution.log_prob(SERIES))
    observe(Level(pull))
    return lambda: 2 * exactly(Level(pull))


def a_draw_of_its_own(pull):
    observe(Level(pull + 1e-6 * torch.randn(())))
    return lambda: exactly(Level(pull))


def assert_its_density(body):
    """Returns how often the program was called for the estimates."""
    calls = []

    def program():
        calls.append(None)
        body(pyro.sample("pull", PULL))

    kernel = PMMH(program)
    kernel.setup(0)
    calls.clear()
    for pull in torch.tensor([-0.6, 0.7]):
        with poutine.block():
            truth = body(pull)() + ((1 - pull**2) / 4).log()  # The prior, on the reals.
        with torch.no_grad():
            _, found = kernel._estimates(kernel.transforms["pull"](pull).expand(30, 1))
        assert_mean((found - truth).exp(), 1.0)
    return len(calls)


@pytest.mark.slow
@pytest.mark.parametrize("body", [plain, two_sites, a_plate_and_a_factor, by_math])
def test_a_traced_program_is_not_called(body):
    assert assert_its_density(body) == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("body", "reason"),
    [
        (a_branch, "into Python"),
        (an_item, "into Python"),
        (by_numpy, "into Python"),
        (moving_data, "depend on a latent site"),
        (moving_inputs, "depend on a latent site"),
        (a_mask, "masked"),
        (a_factor_of_a_filter, "log_prob"),
        (a_draw_of_its_own, "draws random numbers"),
    ],
)
def test_what_cannot_be_traced_is_called_with_one_warning(body, reason):
    with pytest.warns(CompileWarning, match=reason) as caught:
        assert assert_its_density(body) == 60
    assert len(caught) == 1


@pytest.mark.slow
def test_a_program_that_changes_from_call_to_call_is_called():
    turns = []

    def alternating(pull):
        turns.append(None)
        if len(turns) % 2:
            return plain(pull)
        observe(Level(-pull), SERIES * torch.tensor([1.0, -1.0]).repeat(3))
        return lambda: exactly(Level(pull))

    with pytest.warns(CompileWarning, match="calling the program"):
        assert assert_its_density(alternating) == 60


@pytest.mark.parametrize("invalid", ["model", "prior", "factorisation"])
def test_what_a_call_would_refuse_is_impossible(invalid):
    def program():
        size = pyro.sample("size", dist.Normal(1.0, 1.0))
        if invalid == "prior":  # Its density is finite for a negative concentration too.
            pyro.sample("rate", dist.Gamma(size, 1.0), obs=torch.tensor(1.0))
        if invalid == "factorisation":
            pyro.factor("root", torch.linalg.cholesky(size.view(1, 1)).sum())
        observe(Level(sensor=size if invalid == "model" else 1.0))

    kernel = PMMH(program)
    kernel.setup(0)
    assert kernel._target._traced is not None
    with torch.no_grad():
        _, found = kernel._estimates(torch.tensor([[0.5], [-0.5]]).repeat(4, 1))
    assert [math.isfinite(x) for x in found] == [True, False] * 4


def test_a_batch_of_positions_has_the_density_of_each():
    def program():
        shares = pyro.sample("shares", dist.Dirichlet(torch.tensor([2.0, 3.0, 5.0])))
        size = pyro.sample("size", dist.Gamma(2.0, 1 + shares[0]))
        pyro.sample("under", dist.Uniform(0.0, size))
        observe(Level(shares[1]), torch.full((2,), torch.nan))

    kernel = PMMH(program)
    kernel.setup(0)
    assert kernel._target._traced is not None
    positions = torch.rand(20, 4) * 2
    with torch.no_grad():
        together, alone = (kernel._estimates(x)[1] for x in (positions, positions[:1]))
        kernel._target._traced = None
        called = kernel._estimates(positions)[1]
    assert together.tolist() == pytest.approx(called.tolist(), abs=1e-4)
    assert alone.tolist() == pytest.approx(called[:1].tolist(), abs=1e-4)


@pytest.mark.slow
def test_a_traced_chain_against_the_grid():
    model = Drawn()
    model.pull, model.sensor = PyroSample(PULL), PyroSample(dist.LogNormal(0.0, 0.5))
    pf = BootstrapFilter(model, 6, compile=True)
    kernel = PMMH(lambda y: pyro.sample("y", ParticleHMM(pf, len(y)), obs=y))
    mcmc = MCMC(kernel, 2400, warmup_steps=300, disable_progbar=True)
    mcmc.run(grid.Y)
    for name, moments in grid.posterior()[1].items():
        assert_mean(grid.moments_by_chain(mcmc.get_samples()[name].view(20, -1)), moments)


def with_a_prior():
    plain(pyro.sample("pull", PULL))


def test_a_kernel_can_be_pickled_and_run_again():
    kernel = PMMH(with_a_prior)
    kernel.setup(0)
    mcmc = MCMC(pickle.loads(pickle.dumps(kernel)), 5, warmup_steps=0, disable_progbar=True)
    mcmc.run()
    assert mcmc.get_samples()["pull"].shape == (5,)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["SVI", "PMMH"])
def test_a_model_that_cannot_be_compiled_is_reported_once_in_each_inference(method):
    class Branching(Level):
        def transition(self, x, step):
            return super().transition(x if step.t % 2 else -x, step)

    def program():
        observe(Branching(pyro.sample("pull", PULL)))

    for _ in range(2):
        pyro.clear_param_store()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            if method == "PMMH":
                MCMC(PMMH(program), 3, warmup_steps=0, disable_progbar=True).run()
            else:
                svi = SVI(program, autoguide.AutoNormal(program), pyro.optim.Adam({}), Trace_ELBO())
                assert all(math.isfinite(svi.step()) for _ in range(3))
        assert [w.category for w in caught].count(CompileWarning) == 1


def test_a_model_is_analysed_again_only_if_its_shapes_are_new(monkeypatch):
    def shape(pull):
        class Closed(Level):
            def transition(self, x, step):
                return dist.Normal(pull * x, 1.0)

        return ParticleHMM(BootstrapFilter(Closed(), 10), 6).shape()

    calls, analyse = [], shapes.analyse_model
    monkeypatch.setattr(
        shapes, "analyse_model", lambda *a, **k: calls.append(None) or analyse(*a, **k)
    )
    batches = [(), (3,), (), (2, 1), (3,)]
    assert [shape(torch.rand(batch)) for batch in batches] == [(*batch, 6) for batch in batches]
    assert len(calls) == 3
