"""Smoothers on degenerate transitions, and their warning of too few distinct particles."""

import pytest
import torch
from pyro import sample
from pyro.distributions import Delta, MultivariateNormal, Normal

import torchsmc
from tests import exact
from tests.exact import SERIES, assert_mean, repeated
from torchsmc import BootstrapFilter, StateSpaceModel
from torchsmc.learning import conditional_filter, particle_gibbs
from torchsmc.smoothing import AdditiveSmoother, FixedLagSmoother, smooth_marginals

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

LONG = SERIES.repeat(15)
ROOTS = {"shared": [[0.6, 0.0], [0.8, 0.0]], "second only": [[0.0, 0.0], [1.0, 0.0]]}
MATRIX = torch.tensor([[0.7, 0.5], [0.0, 0.6]])


def one_shock(root, as_site=False, sensor=1.0):
    def transition(x, step):
        law = MultivariateNormal(x @ MATRIX.T, scale_tril=root, validate_args=False)
        return sample("x", law) if as_site else law

    return StateSpaceModel.from_functions(
        lambda: Normal(torch.zeros(2), 1.0).to_event(1),
        transition,
        lambda x, step: Normal(x[..., 0], sensor),
    )


def one_shock_posterior(root, y):
    """Return the posterior of the start and the shocks, and the matrix from them to the path."""
    units = torch.eye(len(y) + 1)
    to_states = [units[:2]]
    for t in range(1, len(y)):
        to_states.append(MATRIX @ to_states[-1] + root[:, :1] * units[t + 1])
    to_path = torch.stack(to_states)
    precision = units + to_path[:, 0].T @ to_path[:, 0]
    mean = torch.linalg.solve(precision, to_path[:, 0].T @ y)
    return MultivariateNormal(mean, precision_matrix=precision), to_path


@pytest.mark.parametrize(
    ("name", "as_site", "compile"),
    [("shared", False, False), ("second only", True, False), ("shared", True, True)],
)
def test_every_smoother_takes_noise_of_lower_rank(name, as_site, compile):
    root, y = torch.tensor(ROOTS[name]), SERIES[:4]
    posterior, to_path = one_shock_posterior(root, y)
    means, many = to_path @ posterior.mean, repeated(y, 100)
    pf = BootstrapFilter(one_shock(root, as_site), 500, compile=compile)
    for smoothed in (pf.smooth(many), pf.smooth(many, method="mcmc"), smooth_marginals(pf, many)):
        assert_mean(smoothed.mean.transpose(0, 1), means, bias=0.01)
    totals = AdditiveSmoother(pf, lambda before, x, y, step: x).run(many)[-1]
    assert_mean(totals, means.sum(0), bias=0.03)

    path = torch.einsum("tdk,ck->tcd", to_path, posterior.sample((4000,)))
    new = conditional_filter(BootstrapFilter(pf.model, 3, compile=compile), repeated(y, 4000), path)
    assert (new != path).any()
    assert_mean(new.transpose(0, 1), means)


def test_a_zero_row_whose_column_is_not_zero_is_noise_of_lower_rank():
    y = SERIES[:4]
    posterior, to_path = one_shock_posterior(torch.tensor(ROOTS["second only"]), y)
    pf = BootstrapFilter(one_shock(torch.tensor([[0.0, 0.0], [0.8, 0.6]])), 500)
    smoothed = pf.smooth(repeated(y, 100), method="mcmc")
    assert_mean(smoothed.mean.transpose(0, 1), to_path @ posterior.mean, bias=0.01)


def test_particle_gibbs_refuses_noise_of_lower_rank():
    def build(parameters):
        return BootstrapFilter(one_shock(torch.tensor(ROOTS["shared"]), sensor=parameters["p"]), 5)

    with pytest.raises(torchsmc.ModelError, match=r"singular.*pmmh"):
        particle_gibbs({"p": torch.distributions.Uniform(0.5, 2.0)}, build, SERIES)


def test_a_compiled_model_is_not_taken_for_an_earlier_one_of_another_rank():
    full, singular = torch.eye(2), torch.tensor(ROOTS["shared"])
    for root in (full, singular, full):
        paths = BootstrapFilter(one_shock(root), 300, compile=True).smooth(SERIES).paths
        pairs = torch.cat([paths[0], paths[1]], -1).unique(dim=0)
        assert (len(pairs) == len(paths[1].unique(dim=0))) == (root is singular)


def with_a_lag():
    return StateSpaceModel.from_functions(
        lambda: {"now": Normal(0.0, 1.0), "lag": Normal(0.0, 1.0)},
        lambda x, step: {"now": Normal(x["lag"] / 2, 1.0), "lag": Delta(x["now"])},
        lambda x, step: Normal(x["now"], 0.5),
    )


@pytest.mark.parametrize("compile", [False, True])
def test_a_lagged_copy_is_named_as_the_cause_of_a_collapse(compile):
    pf = BootstrapFilter(with_a_lag(), 60, compile=compile)
    for smooth in (pf.smooth, lambda y: smooth_marginals(pf, y)):
        with pytest.warns(UserWarning, match="too few distinct.*'lag'.*more particles"):
            smooth(LONG)
    pf.smooth(LONG, num_paths=1)
    BootstrapFilter(with_a_lag(), 3000, compile=compile).smooth(SERIES, method="mcmc")


def test_merged_lineages_are_reported_and_backward_sampling_is_the_cure():
    pf = BootstrapFilter(exact.Level(), 60, ess_threshold=1.0, resampler="multinomial")
    with pytest.warns(UserWarning, match="too few distinct.*method='backward'"):
        pf.smooth(LONG, method="genealogy")
    pf.smooth(LONG)


def test_too_long_a_lag_is_reported_by_run_and_by_step():
    def smoother(lag):
        return FixedLagSmoother(BootstrapFilter(with_a_lag(), 60), lag)

    with pytest.warns(UserWarning, match="shorter lag"):
        smoother(40).run(LONG)
    online = smoother(40)
    state = online.init(LONG[0])
    with pytest.warns(UserWarning, match="shorter lag") as caught:
        for y in LONG[1:45]:
            state = online.step(state, y)
    assert sum("shorter lag" in str(warning.message) for warning in caught) == 1
    FixedLagSmoother(BootstrapFilter(exact.Level(), 500), 4).run(LONG)


def test_few_distinct_values_are_no_collapse():
    model, y = exact.chain()
    BootstrapFilter(model, 200).smooth(y.repeat(8))

    def late_noise(x, step):
        return Normal(x, float(step.t > 60), validate_args=False)

    still = exact.model_with(initial=lambda: torch.tensor(1.0), transition=late_noise)
    pf = BootstrapFilter(still, 100, ess_threshold=1.0, resampler="multinomial")
    assert (pf.smooth(LONG[:64], method="genealogy").paths[:60] == 1).all()


@pytest.mark.parametrize("compile", [False, True])
def test_an_additive_estimate_on_merged_lineages_is_reported(compile):
    def smoother(model, size):
        return AdditiveSmoother(
            BootstrapFilter(model, size, compile=compile), lambda *args: args[1]
        )

    with pytest.warns(UserWarning, match="additive estimate rest on too few"):
        smoother(with_a_lag(), 60).run(LONG)
    smoother(with_a_lag(), 3000).run(SERIES)
    with_a_clock = StateSpaceModel.from_functions(
        lambda: {"level": Normal(0.0, 1.0), "clock": torch.tensor(0.0)},
        lambda x, step: {"level": Normal(x["level"], 1.0), "clock": Delta(x["clock"] + 1)},
        lambda x, step: Normal(x["level"], 1.0),
    )
    smoother(with_a_clock, 200).run(LONG)


@pytest.mark.slow
@pytest.mark.parametrize("as_site", [False, True])
def test_a_transition_that_turns_singular_later_is_named(as_site):
    def build(parameters, size=5):
        full, singular = (
            one_shock(root, as_site, parameters["p"])
            for root in (torch.eye(2), torch.tensor(ROOTS["shared"]))
        )
        model = StateSpaceModel.from_functions(
            full.initial,
            lambda x, step: (full if step.t < 3 else singular).transition(x, step),
            full.likelihood,
        )
        return BootstrapFilter(model, size)

    with pytest.warns(UserWarning, match="too few distinct.*at step 3.*singular"):
        build({"p": 0.3}, 40).smooth(LONG[:60])
    if not as_site:
        priors = {"p": torch.distributions.Uniform(0.2, 0.3)}
        with pytest.warns(Warning) as caught:
            particle_gibbs(priors, build, LONG[:20], num_samples=20, warmup_steps=0, seed=0)
        assert any("because at step 3" in str(warning.message) for warning in caught)
