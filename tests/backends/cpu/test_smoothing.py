"""The smoothers in the kernel, against exact answers and against eager's errors and warnings.

A fallback would raise `CompileWarning`, so all that does not expect one here runs in the kernel.
"""

import pytest
import torch
from torch.distributions import Independent, Normal, Uniform

import torchsmc
from tests import exact
from tests.exact import NAN, SERIES, assert_mean, repeated
from torchsmc import BootstrapFilter, CompileWarning
from torchsmc.backends.cpu.filter import CpuBackend
from torchsmc.data.series import Data
from torchsmc.engine.run import Run
from torchsmc.resampling import ClassicalResampler, schemes
from torchsmc.smoothing import AdditiveSmoother, smooth_marginals
from torchsmc.smoothing.history import History
from torchsmc.smoothing.paths import draw_paths, draw_paths_and_indices

METHODS = ["genealogy", "backward", "mcmc"]


def own_scheme():
    """A resampler that the kernel does not know, so that the history comes as tensors."""
    return ClassicalResampler(lambda *arguments: schemes.multinomial(*arguments))


def history_of(pf, y, inputs=None, seed=0):
    with torch.no_grad():
        run = Run.of(pf, Data.read(y, inputs))
    return History(run, seed)


def by_every_pass(pf, y):
    yield lambda: pf.smooth(y, method="mcmc", num_paths=500)
    yield lambda: pf.smooth(y, method="backward")
    yield lambda: smooth_marginals(pf, y)
    yield lambda: AdditiveSmoother(pf, lambda before, x, y, step: x).run(y)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("resampler", "dtype"), [("multinomial", torch.float32), (own_scheme(), torch.float64)]
)
@pytest.mark.parametrize("method", METHODS)
def test_paths_match_rts_with_few_particles(method, resampler, dtype):
    model, y, inputs = exact.skewed(dtype, gaps=True)
    truth = model.kalman_smoother(y, inputs=inputs)
    pf = BootstrapFilter(model, 8, resampler=resampler, compile=True)
    result = pf.smooth(repeated(y, 10_000), num_paths=3, method=method, inputs=inputs)
    assert result.paths.shape == (5, 3, 10_000, 2) and result.paths.dtype == dtype
    weights = (result.log_likelihood - truth.log_likelihood).exp()[:, None, None]
    errors = result.mean.transpose(0, 1) - truth.mean
    assert_mean(weights * errors, 0.0)
    assert_mean(weights * (result.variance.transpose(0, 1) + errors**2 - truth.variance), 0.0)


@pytest.mark.parametrize("method", METHODS)
def test_integer_paths_match_forward_backward(method):
    model, y = exact.chain()
    pf = torchsmc.AuxiliaryFilter(model, 5, resampler="multinomial", compile=True)
    result = pf.smooth(repeated(y, 5000), num_paths=4, method=method)
    weights = (result.log_likelihood - model.forward_algorithm(y)[0].sum()).exp()[:, None]
    assert_mean(weights * (result.mean.T - model.forward_backward(y) @ torch.arange(3.0)), 0.0)
    assert (model.moves[result.paths[:-1], result.paths[1:]] > 0).all()


def marginal_weights(history):
    """Return the marginal smoothing weights, computed from their definition."""
    weights = [history.log_weights[-1].double().exp()]
    for t in reversed(range(history.data.length - 1)):
        distribution = history.model.model.transition(
            history.at(t)[:, None], history.data.step(t + 1)
        )
        table = history.log_weights[t][:, None] + distribution.log_prob(history.at(t + 1))
        weights.append(table.double().softmax(0) @ weights[-1])
    return torch.stack(weights[::-1])


def test_backward_draws_and_marginals_have_the_distribution_of_the_table_over_several_tiles():
    model, y, inputs = exact.skewed(gaps=True)
    pf = BootstrapFilter(model, 600, compile=True)
    history = history_of(pf, y, inputs)
    expected = marginal_weights(history)
    found = smooth_marginals(pf, y, inputs=inputs, seed=0).log_weights.exp()
    assert torch.allclose(found.double(), expected, rtol=1e-3, atol=1e-9)
    _, chosen = draw_paths_and_indices(history, 20_000, "backward")
    groups = torch.nn.functional.one_hot(chosen.T // 100, 6)
    assert_mean(groups, expected.view(5, 6, 100).sum(-1))


def test_metropolis_steps_move_as_eager_ones_do_over_several_tiles():
    model, y, inputs = exact.skewed(gaps=True)
    pf = BootstrapFilter(model, 600, compile=True)
    history = history_of(pf, y, inputs)
    _, compiled = draw_paths_and_indices(history, 20_000, "mcmc")
    object.__setattr__(history._run.config, "compile", False)
    _, eager = draw_paths_and_indices(history, 20_000, "mcmc")

    def features(chosen):
        stayed = history.ancestors[1:].gather(1, chosen[1:]) == chosen[:-1]
        states = history.particles[..., 0].gather(1, chosen)
        return torch.cat([stayed, states, chosen / 600]).T

    assert_mean(features(compiled) - features(eager), 0.0)


@pytest.mark.slow
@pytest.mark.parametrize("resampler", ["multinomial", own_scheme()])
def test_paris_matches_rts_with_few_particles(resampler, monkeypatch):
    monkeypatch.setattr(CpuBackend, "max_numbers_per_call", 2 * 8 * 10_000 * 4)  # Two steps.
    model, y, inputs = exact.skewed(gaps=True)

    def term(before, x, y, step):
        now = x * y[..., :2].nan_to_num(1.0) * (1 + step.t)
        return {"now": now, "before": 0 * x[..., 0] if before is None else before[..., 0] ** 2}

    pf = BootstrapFilter(model, 8, resampler=resampler, compile=True)
    many = repeated(y, 10_000)
    sums = AdditiveSmoother(pf, term).run(many, inputs=inputs, seed=1)
    truth = model.kalman_smoother(y, inputs=inputs)
    now = truth.mean * y[:, :2].nan_to_num(1.0) * torch.arange(1, 6)[:, None]
    before = (truth.mean**2 + truth.variance)[:-1, 0]
    if resampler == "multinomial":  # The same seed repeats the filter that PaRIS ran.
        total = pf.run(many, inputs=inputs, seed=1).log_likelihood
        weights = (total - truth.log_likelihood).exp()
        assert_mean(weights[:, None] * (sums["now"][-1] - now.sum(0)), 0.0)
        assert_mean(weights * (sums["before"][-1] - before.sum()), 0.0)
    pf.compile = False
    eager = AdditiveSmoother(pf, term).run(many, inputs=inputs)
    for key, found in sums.items():
        assert found.dtype == eager[key].dtype
        assert_mean((found - eager[key]).transpose(0, 1), 0.0)


@pytest.mark.slow
def test_paris_is_far_less_noisy_than_ancestral_lines_over_several_tiles():
    y = exact.Level().simulate(1000)[1]
    pf, many = BootstrapFilter(exact.Level(), 300, compile=True), repeated(y, 40)
    paris = AdditiveSmoother(pf, lambda before, x, y, step: x).run(many)[-1]
    assert paris.var() < pf.smooth(many, method="genealogy").mean.sum(0).var() / 3
    assert_mean(paris, exact.Level().linear().kalman_smoother(y).mean.sum(), bias=1000 / 300)


@pytest.mark.parametrize("method", METHODS)
def test_dict_states_with_inputs(method):
    pf = BootstrapFilter(exact.Pair(), 3000, compile=True)
    result = pf.smooth(SERIES, method=method, inputs={"push": [9.0, 0, 5, 0, 0, 0]}, num_paths=800)
    assert result.mean["pushed"].tolist() == pytest.approx([0, 0, 5, 5, 5, 5], abs=0.1)
    truth = exact.Level().linear().kalman_smoother(SERIES).mean
    assert torch.allclose(result.mean["level"], truth, atol=0.2)


@pytest.mark.parametrize("method", ["backward", "mcmc"])
def test_a_coordinate_with_no_noise_follows_from_its_ancestor(method):
    model = exact.model_with(
        initial=lambda: Independent(Normal(torch.zeros(2), 1.0), 1),
        transition=lambda x, _: Independent(Normal(0.9 * x + 0.3, torch.tensor([1.0, 0.0])), 1),
        likelihood=lambda x, _: Normal(x.sum(-1), 1.0),
    )
    still = BootstrapFilter(model, 200, compile=True).smooth(SERIES, method=method).paths[..., 1]
    assert torch.allclose(still[1:], 0.9 * still[:-1] + 0.3, atol=1e-5)


def test_an_impossible_series_and_a_single_step():
    model = exact.model_with(likelihood=lambda x, _: Uniform(x - 3, x + 3))
    pf = BootstrapFilter(model, 50, compile=True)
    for smoothed in by_every_pass(pf, [[0, 0], [0.5, 99], [NAN, 0]]):
        with pytest.warns(torchsmc.DegeneracyWarning):
            result = smoothed()
        is_paris = torch.is_tensor(result)
        blank = (result if is_paris else result.mean).isnan().tolist()
        assert blank == [[False, not is_paris], [False, True], [False, True]]
    for smoothed in by_every_pass(pf, [0.5]):
        result = smoothed()
        assert (result if torch.is_tensor(result) else result.mean).isfinite().tolist() == [True]


class NanInTheTails(Normal):
    """Its density is NaN far from its mean, where no draw lies."""

    def log_prob(self, value):
        return super().log_prob(value) + 0 * (1 - (value - self.loc).abs()).sqrt()


@pytest.mark.parametrize("compile", [False, True])
def test_a_nan_density_is_an_error_that_names_the_first_step(compile):
    def transition(x, step):
        return NanInTheTails(x * (step.t >= 3) * 50, 0.1)

    model = exact.model_with(transition=transition, likelihood=lambda x, _: Normal(0 * x, 1.0))
    for smoothed in by_every_pass(BootstrapFilter(model, 50, compile=compile), SERIES):
        with pytest.raises(torchsmc.ModelError, match="transition produced NaN at step 3"):
            smoothed()


def test_what_cannot_be_traced_is_eager_with_one_warning():
    class Unlowered(Normal):
        def log_prob(self, value):
            return super().log_prob(value) + 0 * torch.special.bessel_j0(value)

    def term(before, x, y, step):
        return x if step.t % 2 else -x

    unlowered = exact.model_with(transition=lambda x, _: Unlowered(0.8 * x, 1.0))
    branching = exact.model_with(transition=lambda x, s: Normal(0.8 * x if s.t else x, 1.0))
    truth = exact.Level().linear().kalman_smoother(SERIES).mean
    for model in (unlowered, branching):
        with pytest.warns(CompileWarning) as caught:
            result = BootstrapFilter(model, 2000, compile=True).smooth(SERIES, num_paths=500)
        assert len(caught) == 1
        assert torch.allclose(result.mean, truth, atol=0.25)
    with pytest.warns(CompileWarning) as caught:
        sums = AdditiveSmoother(BootstrapFilter(exact.Level(), 50, compile=True), term).run(
            SERIES, seed=2
        )
    assert len(caught) == 1
    assert sums.equal(
        AdditiveSmoother(BootstrapFilter(exact.Level(), 50), term).run(SERIES, seed=2)
    )


def test_a_history_stays_in_the_kernel_under_grad_mode_and_reads_new_parameters():
    model = exact.Level(pull=torch.nn.Parameter(torch.tensor(0.8)))
    pf = BootstrapFilter(model, 2000, compile=True)
    for pull in (0.8, -0.7):
        model.pull.data.fill_(pull)
        history = History(Run.of(pf, Data.read(SERIES)), 0)
        paths = draw_paths(history, 1000, "mcmc")
        assert history.kernel_history is not None and "_generations" not in vars(history)
        assert not paths.requires_grad
        truth = exact.Level(pull).linear().kalman_smoother(SERIES).mean
        assert torch.allclose(paths.mean(1), truth, atol=0.2)


def test_a_seed_gives_the_same_paths_on_any_number_of_threads():
    pf, y = BootstrapFilter(exact.Level(), 300, compile=True), repeated(SERIES, 50)
    threads = torch.get_num_threads()
    try:
        found = []
        for count in (1, 3):
            torch.set_num_threads(count)
            found.append(pf.smooth(y, method="mcmc", seed=4).paths)
    finally:
        torch.set_num_threads(threads)
    assert found[0].equal(found[1])
    assert not found[0][:, :, 0].equal(found[0][:, :, 1])
