"""What an algorithm relies on is checked at every step, not only at those that are analysed."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from torch.distributions import Gamma, Independent, Normal, Uniform

import torchsmc
from tests import exact
from torchsmc import BlockFilter, ModelError, StateSpaceModel, learning

either_way = pytest.mark.parametrize("compile", [False, True])
UNITS = 6
ROWS = torch.linspace(-1, 1, 12 * UNITS).view(12, UNITS)


def towns(observed, drift=0.0):
    """Return a model of independent units, which observes `observed(x, step)` with noise."""
    return StateSpaceModel.from_functions(
        lambda: Independent(Normal(torch.zeros(UNITS), 0.1), 1),
        lambda x, step: Independent(Normal(x + drift, 0.1), 1),
        lambda x, step: Independent(Normal(observed(x, step), 1.0), 1),
    )


def spills_by_input(x, step):
    return x + step.inputs[..., None] * x.flip(-1)


ONE_SPILL = torch.zeros(12).index_fill(0, torch.tensor(9), 1.0)


@either_way
@pytest.mark.filterwarnings("ignore::torchsmc.CompileWarning")
@pytest.mark.parametrize(
    ("observed", "drift"),
    [
        (spills_by_input, 0.0),
        (lambda x, step: x.flip(-1) if step.t == 9 else x, 0.0),
        (lambda x, step: torch.where(x > 17, x.flip(-1), x), 2.0),
        (lambda x, step: spills_by_input(x, step) + torch.poisson(x.exp()), 0.0),
    ],
    ids=["one input", "one step", "large states", "with noise"],
)
def test_a_likelihood_that_reads_another_block_only_later_is_refused(observed, drift, compile):
    pf = BlockFilter(towns(observed, drift), 30, blocks=2, compile=compile)
    with pytest.raises(ModelError, match=r"at step 9 .* in another block"):
        pf.run(ROWS + drift * torch.arange(12)[:, None], inputs=ONE_SPILL, seed=0)


@either_way
@pytest.mark.filterwarnings("ignore::torchsmc.CompileWarning")
def test_blocks_are_checked_as_observations_arrive(compile):
    live = BlockFilter(towns(spills_by_input), 30, compile=compile).online()
    for t in range(9):
        live.update(ROWS[t], inputs=ONE_SPILL[t])
    with pytest.raises(ModelError, match="in another block"):
        live.update(ROWS[9], inputs=ONE_SPILL[9])


def test_iterated_filtering_checks_blocks_before_it_searches():
    def build(p):
        return BlockFilter(towns(spills_by_input, p["drift"][..., None]), 10)

    with pytest.raises(ModelError, match=r"at step 9 .* in another block"):
        learning.iterated_filtering({"drift": Uniform(0.0, 1.0)}, build, ROWS, inputs=ONE_SPILL)


@pytest.mark.parametrize("start", [0, 5])
def test_noise_in_a_local_likelihood_is_not_taken_for_another_block(start):
    def noisy(x, step):
        return x + Gamma(x.exp(), 3.0).sample() if step.t >= start else x

    assert BlockFilter(towns(noisy), 30).log_likelihood(ROWS, seed=0).isfinite()


def test_a_matrix_that_keeps_blocks_apart_is_checked_eagerly():
    pairs = torch.block_diag(*[torch.full((2, 2), 0.5)] * 3)
    model = towns(lambda x, step: x @ pairs)
    with pytest.warns(torchsmc.CompileWarning, match="state of another block"):
        found = BlockFilter(model, 30, 2, compile=True).log_likelihood(ROWS, seed=0)
    assert found == BlockFilter(model, 30, 2).log_likelihood(ROWS, seed=0)


def draws_from_step_3(x, step):
    """The transition of `Level`, with a part of its noise drawn inside from step 3 on."""
    if step.t < 3:
        return Normal(0.8 * x, 1.0)
    return Normal(0.8 * x + 0.6 * torch.randn_like(x), 0.8)


def program_draws_from_step_3(x, step):
    normal = draws_from_step_3(x, step)
    return pyro.sample("x", dist.Normal(normal.loc, normal.scale))


def writes_from_step_3(x, step):
    return Normal(x.mul_(0.8) if step.t >= 3 else 0.8 * x, 1.0)


def likelihood_writes_from_step_3(x, step):
    return Normal(x.mul_(2.0) / 2 if step.t >= 3 else x, 1.0)


@pytest.mark.parametrize(
    "late",
    [
        {"transition": draws_from_step_3},
        {"transition": writes_from_step_3},
        {"likelihood": likelihood_writes_from_step_3},
    ],
    ids=["draws", "writes", "likelihood writes"],
)
@pytest.mark.parametrize(
    "build",
    [
        lambda model: torchsmc.GuidedFilter(model, 12, resampler="independent_weighted"),
        lambda model: torchsmc.AuxiliaryFilter(model, 12),
        lambda model: torchsmc.NestedFilter(model, 12, 3),
        lambda model: torchsmc.RejectionFilter(model, 12, -0.9),
    ],
    ids=["guided", "auxiliary", "nested", "rejection"],
)
def test_filters_stay_exact_when_a_method_changes_its_ways(build, late):
    model = exact.model_with(proposal=lambda x, y, step: Normal(0.5 * x + 0.3 * y, 1.2), **late)
    exact.assert_matches_kalman(build(model), exact.SERIES, model=exact.Level())


@pytest.mark.parametrize("transition", [draws_from_step_3, program_draws_from_step_3])
@pytest.mark.parametrize(
    "call",
    [
        lambda pf, y: pf.smooth(y, method="backward"),
        lambda pf, y: pf.smooth(y, method="mcmc"),
        torchsmc.smoothing.smooth_marginals,
        lambda pf, y: torchsmc.smoothing.AdditiveSmoother(pf, lambda _, x, *rest: x).run(y),
    ],
    ids=["backward", "mcmc", "marginals", "additive"],
)
def test_backward_weights_warn_of_a_draw_that_starts_late(call, transition):
    pf = torchsmc.BootstrapFilter(exact.model_with(transition=transition), 30)
    with pytest.warns(UserWarning, match="at step [345] transition draws random numbers"):
        call(pf, exact.SERIES)


@pytest.mark.parametrize("transition", [draws_from_step_3, program_draws_from_step_3])
def test_the_conditional_filter_refuses_a_draw_that_starts_late(transition):
    pf = torchsmc.BootstrapFilter(exact.model_with(transition=transition), 30)
    with pytest.raises(ModelError, match="transition to cover all its randomness"):
        learning.conditional_filter(pf, exact.SERIES, exact.SERIES)


@pytest.mark.parametrize("method", ["predictive", "optimal_proposal"])
def test_full_adaptation_warns_of_a_draw_that_starts_late(method):
    methods = {
        "predictive": lambda x, step: Normal(0.8 * x, 2**0.5),
        "optimal_proposal": lambda x, y, step: Normal(0.4 * x + y / 2, 0.5**0.5),
    }

    def noisy(x, *others):
        return methods[method](x + torch.randn_like(x) if others[-1].t > 3 else x, *others)

    model = exact.model_with(**{**methods, method: noisy})
    with pytest.warns(UserWarning, match=f"to be exact, but at step 4 {method} draws"):
        torchsmc.FullyAdaptedFilter(model, 30).run(exact.SERIES)


@pytest.mark.filterwarnings("error")
def test_the_draws_of_a_proposal_are_not_taken_for_a_programs_own():
    model = exact.model_with(transition=lambda x, step: pyro.sample("x", dist.Normal(0.8 * x, 1.0)))
    smoothed = torchsmc.GuidedFilter(model, 200, proposal="auto").smooth(exact.SERIES, seed=0)
    assert smoothed.mean.isfinite().all()
