"""The conditional filter and particle Gibbs with `compile=True`, against exact answers."""

from functools import partial

import pytest
import torch
from torch.distributions import MultivariateNormal, Normal, Uniform

import torchsmc
from tests import exact
from tests.exact import assert_mean, repeated
from tests.grid import PRIORS, Y, moments_by_chain
from torchsmc import BootstrapFilter, GuidedFilter
from torchsmc.backends.cpu import setup as start
from torchsmc.compiler.errors import Unsupported
from torchsmc.learning import conditional_filter, particle_gibbs
from torchsmc.learning.gibbs_sampler import updates
from torchsmc.learning.problem import Problem
from torchsmc.tensors.pytree import tree_map


class Drifting(exact.Level):
    """Its pull changes with time, inputs push it, and its proposal is a poor one."""

    def transition(self, x, step):
        return Normal(self.pull * (1 - 0.15 * step.t) * x + step.inputs, self.noise)

    def proposal(self, x, y, step):
        return Normal(0.4 * y - 0.5 * x, 1.5)

    def kalman(self):
        outer = self

        class Linear(torchsmc.models.LinearGaussian):
            def dynamics(self, step):
                matrix, covariance, _ = super().dynamics(step)
                return (1 - 0.15 * step.t) * matrix, covariance, step.inputs[..., None]

        return Linear(outer.pull, outer.noise**2, 1.0, outer.sensor**2, scalar=True)


PUSH = torch.tensor([9.0, 0.5, -1.0, 1.5, 0.0, 0.7])


SHARP = {"pull": 0.95, "noise": 0.5, "sensor": 1.0}  # So that an ancestor matters.
COPIES = 10_000


def smoothing_distribution():
    """The posterior of the whole path of `Drifting(**SHARP)`, from its precision matrix."""
    pulls = SHARP["pull"] * (1 - 0.15 * torch.arange(1.0, 6))
    scales = torch.tensor([1.0, *[SHARP["noise"]] * 5])
    to_shocks = (torch.eye(6) - torch.diag(pulls, -1)) / scales[:, None]
    pushes = torch.cat([torch.zeros(1), PUSH[1:]]) / scales
    precision = to_shocks.T @ to_shocks + torch.diag(Y.isfinite().float())
    mean = torch.linalg.solve(precision, to_shocks.T @ pushes + Y.nan_to_num())
    return MultivariateNormal(mean, precision_matrix=precision)


def assert_keeps_the_smoothing_distribution(redraw, moves_the_start=True):
    distribution = smoothing_distribution()
    path = first = distribution.sample((COPIES,)).T
    for _ in range(15):
        path = redraw(path)
    assert (path[-1] != first[-1]).float().mean() > 0.6
    assert ((path[0] != first[0]).float().mean() > 0.4) == moves_the_start
    errors = path.T - distribution.mean
    assert_mean(errors, 0.0)
    assert_mean(errors[:, None] * errors[..., None], distribution.covariance_matrix)


def redrawing(kind, **options):
    pf = kind(Drifting(**SHARP), 2, compile=True)
    return partial(conditional_filter, pf, repeated(Y, COPIES), inputs=PUSH, **options)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [BootstrapFilter, GuidedFilter])
@pytest.mark.parametrize("ancestor_sampling", [True, False])
def test_the_conditional_filter_is_exact_with_two_particles(kind, ancestor_sampling):
    assert_keeps_the_smoothing_distribution(
        redrawing(kind, ancestor_sampling=ancestor_sampling), ancestor_sampling
    )


@pytest.mark.slow
def test_it_is_exact_where_it_falls_back_too_and_warns_once(monkeypatch):
    def refuse(task, known):
        if task.config.size == 2:
            raise Unsupported("refused")
        return natively(task, known)

    natively = start.make_cpu_backend
    monkeypatch.setattr(start, "make_cpu_backend", refuse)
    with pytest.warns(torchsmc.CompileWarning) as caught:
        assert_keeps_the_smoothing_distribution(redrawing(BootstrapFilter))
    assert len(caught) == 1


@pytest.mark.slow
def test_a_long_reference_of_integers_is_held():
    model, y = exact.chain()
    y = y.repeat(2)
    many = repeated(y, 2000)
    path = first = GuidedFilter(model, 300).smooth(many, num_paths=1).paths[:, 0]
    for _ in range(4):
        path = conditional_filter(GuidedFilter(model, 2, compile=True), many, path)
    assert (path != first).float().mean() > 0.2
    assert_mean(torch.nn.functional.one_hot(path.T, 3), model.forward_backward(y))


def drifting_posterior():
    levels = (torch.arange(150.0) + 0.5) / 150
    points = torch.cartesian_prod(*(prior.icdf(levels) for prior in PRIORS.values())).T
    parameters = dict(zip(PRIORS, points, strict=True))
    totals = Drifting(**parameters).kalman().kalman_filter(Y, inputs=PUSH).log_likelihood
    weights = totals.softmax(0).float()
    return {name: torch.stack([weights @ x, weights @ x**2]) for name, x in parameters.items()}


@pytest.mark.slow
@pytest.mark.parametrize("kind", [BootstrapFilter, GuidedFilter])
def test_particle_gibbs_matches_a_grid_and_calls_build_only_to_trace_it(kind):
    calls = []

    def build(parameters):
        calls.append(None)
        return kind(Drifting(**parameters), 2, compile=True)

    sizes = {"num_samples": 150, "warmup_steps": 250, "num_chains": 300}
    chains = particle_gibbs(PRIORS, build, Y, inputs=PUSH, **sizes)
    assert chains.states.shape == (300, 150, 6) and len(calls) < 150
    for name, moments in drifting_posterior().items():
        assert_mean(moments_by_chain(chains.samples[name]), moments)


@pytest.mark.slow
@torch.no_grad()
def test_a_traced_redraw_follows_parameters_other_than_those_of_the_trace():
    def build(parameters):
        return GuidedFilter(Drifting(noise=SHARP["noise"], **parameters), 2, compile=True)

    problem = Problem(PRIORS, build, Y, PUSH)
    points = problem.space.to_points({"pull": -0.5, "sensor": 2.0}, COPIES)
    traced = updates.make_updates(problem, points, torch.ones(6, COPIES))
    assert type(traced) is updates.TracedUpdates
    points = problem.space.to_points({name: SHARP[name] for name in PRIORS}, COPIES)
    assert_keeps_the_smoothing_distribution(partial(traced.redraw, points))


def both_updates(priors, build, y, inputs=None):
    problem = Problem(priors, build, y, inputs)
    points = problem.initial_points(20, None)[0]
    pf, data = problem.filter_at(points), problem.rows(20)
    paths = pf.smooth(data.y, num_paths=1, inputs=inputs).paths
    path = tree_map(lambda x: x[:, 0], paths)
    return (
        updates.make_updates(problem, points, path),
        updates._UntracedUpdates(problem),
        points,
        path,
    )


@torch.no_grad()
def test_the_traced_joint_density_is_right_with_missing_data_and_invalid_points():
    class Checked(exact.Pair):
        def __init__(self, pull, noise):
            super().__init__(pull, noise)
            self.start = Uniform(-3.0, 3 * pull + 0.01)  # It refuses a pull below -1.

    def build(parameters):
        return BootstrapFilter(Checked(**parameters), 30, compile=True)

    priors = {"pull": Normal(0.5, 1.0), "noise": Normal(1.0, 0.5)}
    y = torch.stack([Y, exact.SERIES], 1)
    traced, untraced, points, path = both_updates(priors, build, y, {"push": PUSH})
    assert type(traced) is updates.TracedUpdates
    path = traced.redraw(points, path)
    points[0, 0] = -2.0
    points[1, 1] = -1.0
    found = traced.follow(points, path)[0]
    assert found.isfinite().tolist() == [False, False, *[True] * 18]
    assert torch.allclose(found, untraced.follow(points, path)[0], atol=1e-3)


@pytest.mark.slow
def test_a_build_that_cannot_be_traced_is_called():
    def build(parameters):
        pull = torch.as_tensor(parameters["pull"].numpy().copy())
        return BootstrapFilter(exact.Level(pull, sensor=parameters["sensor"]), 5, compile=True)

    with torch.no_grad(), pytest.warns(torchsmc.CompileWarning, match="at each call"):
        chosen, *_ = both_updates(PRIORS, build, Y)
    assert type(chosen) is updates._UntracedUpdates
    with (
        pytest.warns(torchsmc.DegeneracyWarning, match="has not mixed"),
        pytest.warns(torchsmc.CompileWarning, match="at each call"),
    ):
        chains = particle_gibbs(PRIORS, build, Y, num_samples=8, warmup_steps=2)
    assert (chains.states[:, 0] != chains.states[:, -1]).any()


@torch.no_grad()
def test_a_known_start_is_kept_and_counts_for_nothing():
    def build(parameters):
        model = exact.Level(**parameters)
        model.initial = lambda: 1.5
        return BootstrapFilter(model, 5, compile=True)

    traced, untraced, points, path = both_updates(PRIORS, build, Y)
    assert type(traced) is updates.TracedUpdates
    path = traced.redraw(points, path)
    assert (path[0] == 1.5).all()
    assert torch.allclose(
        traced.follow(points, path)[0], untraced.follow(points, path)[0], atol=1e-3
    )
