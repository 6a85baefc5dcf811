"""Programs whose sites change from step to step, against the Kalman filter."""

import warnings

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine

from tests.exact import NAN, assert_mean, repeated
from torchsmc import BootstrapFilter, CompileWarning, GuidedFilter, ModelError, StateSpaceModel
from torchsmc.model.sites.names import find_step_numbers, without_step

Y = torch.tensor([0.3, -0.5, 0.8, 2.1, 1.2, 0.4])


def walk(x, step):
    return dist.Normal(x, 1.0)


def model_of(transition=walk, likelihood=walk, **others):
    start = dist.Normal(0.0, 1.0)
    return StateSpaceModel.from_functions(lambda: start, transition, likelihood, **others)


def exact(variance=lambda t: 1.0, shift=lambda t: 0.0, y=Y):
    """log p(y) and the smoothed means of a random walk that is seen through unit noise."""
    later, seen = range(1, len(y)), ~y.isnan()
    mean = torch.tensor([0.0, *map(shift, later)]).cumsum(0)
    spread = torch.tensor([1.0, *map(variance, later)]).cumsum(0)
    covariance = torch.minimum(spread, spread[:, None])
    noisy = covariance[seen][:, seen] + torch.eye(int(seen.sum()))
    smoothed = mean + (y - mean)[seen] @ noisy.inverse() @ covariance[seen]
    return dist.MultivariateNormal(mean[seen], noisy).log_prob(y[seen]), smoothed


def assert_unbiased(pf, total, y=Y, **options):
    assert_mean((pf.log_likelihood(repeated(y, 500), **options) - total).exp(), 1.0)


def jump_after(x, step):
    x = pyro.sample("x", dist.Normal(x, 1.0))
    return x + pyro.sample("jump", dist.Normal(0.0, 2.0)) if step.t == 3 else x


def jump_before(x, step):
    if step.t == 3:
        x = x + pyro.sample("jump", dist.Normal(0.0, 2.0))
    return pyro.sample("x", dist.Normal(x, 1.0))


def jump_in_a_plain_method(x, step):
    return dist.Normal(x + pyro.sample("jump", dist.Normal(0.0, 2.0)) if step.t == 3 else x, 1.0)


def jump_then_a_distribution(x, step):
    x = pyro.sample("x", dist.Normal(x, 1.0))
    return dist.Normal(x, 2.0) if step.t == 3 else x


def early_jump(x, step):
    if step.t == 1:
        x = x + pyro.sample("jump", dist.Normal(0.0, 2.0))
    return pyro.sample("x", dist.Normal(x, 1.0))


def skipped(x, step):
    return x if step.t == 3 else pyro.sample("x", dist.Normal(x, 1.0))


def skipped_first(x, step):
    return x if step.t == 1 else pyro.sample("x", dist.Normal(x, 1.0))


def shifted(x, step):
    new = pyro.sample("x", dist.Normal(x, 1.0))
    return new + 2 if step.t == 3 else new


def shifted_in_place(x, step):
    new = pyro.sample("x", dist.Normal(x, 1.0))
    return new.add_(2) if step.t == 3 else new


def shifted_copy(x, step):
    new = pyro.sample("x", dist.Normal(x, 1.0)).clone()
    return new + 2 if step.t == 3 else new


def substeps(x, step):
    for i in range(step.t):
        x = pyro.sample(f"x_{step.t}_{i}", dist.Normal(x, 1.0))
    return x


def substeps_at_once(x, step):
    return x + pyro.sample("shocks", dist.Normal(0.0, 1.0).expand([step.t, *x.shape])).sum(0)


def one_name_twice(x, step):
    half = pyro.sample("x", dist.Normal(x, 1.0))
    return pyro.sample("x", dist.Normal(half, 1.0))


def one_name_for_two_shapes(x, step):
    if step.t == 3:
        x = x + pyro.sample("shock", dist.Normal(torch.zeros(*x.shape, 4), 1.0)).sum(-1)
    return x + pyro.sample("shock", dist.Normal(0.0, 1.0))


def by_halves(x, step):
    new, chosen = x.clone(), torch.rand_like(x) < 0.5
    new[chosen] = pyro.sample("some", dist.Normal(x[chosen], 1.0))
    new[~chosen] = pyro.sample("others", dist.Normal(x[~chosen], 1.0))
    return new


def plates_over_particles(x, step):
    with pyro.plate_stack("particles", x.shape):
        return pyro.sample("x", dist.Normal(x, 1.0))


def plate_over_the_last_dimension(x, step):
    with pyro.plate("particles", x.shape[-1]):
        return pyro.sample("x", dist.Normal(x, 1.0))


JUMP = {"variance": lambda t: 1.0 + 4 * (t == 3)}
SHIFT = {"shift": lambda t: 2.0 * (t == 3)}
VARYING = {
    jump_after: JUMP,
    jump_before: JUMP,
    jump_in_a_plain_method: JUMP,
    jump_then_a_distribution: JUMP,
    early_jump: {"variance": lambda t: 1.0 + 4 * (t == 1)},
    skipped: {"variance": lambda t: float(t != 3)},
    skipped_first: {"variance": lambda t: float(t != 1)},
    shifted: SHIFT,
    shifted_in_place: SHIFT,
    shifted_copy: SHIFT,
    substeps: {"variance": float},
    substeps_at_once: {"variance": float},
    one_name_twice: {"variance": lambda t: 2.0},
    one_name_for_two_shapes: JUMP,
    plates_over_particles: {},
    plate_over_the_last_dimension: {},
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchsmc.CompileWarning")
@pytest.mark.parametrize(
    "options", [{}, {"compile": True}, {"resampler": "independent"}], ids=lambda x: "".join(x)
)
@pytest.mark.parametrize("transition", VARYING)
def test_it_is_filtered(transition, options):
    pf, total = (
        BootstrapFilter(model_of(transition), 30, **options),
        exact(**VARYING[transition])[0],
    )
    if "resampler" in options:  # Independent resampling has a bias of order 1 / N.
        assert_mean((pf.log_likelihood(repeated(Y, 100)) - total).exp(), 1.0, bias=0.03)
    else:
        assert_unbiased(pf, total)


@pytest.mark.filterwarnings("ignore:proposal=.auto. has nothing to guide")
@pytest.mark.parametrize("transition", [jump_after, jump_before, skipped, shifted, substeps])
def test_it_takes_the_automatic_proposal(transition):
    pf = GuidedFilter(model_of(transition), 20, proposal="auto")
    assert_unbiased(pf, exact(**VARYING[transition])[0])


@pytest.mark.parametrize("transition", [jump_after, jump_before, skipped, shifted])
def test_it_takes_a_guide(transition):
    def guide(x, y, step):
        if step.t >= 3:
            pyro.sample("jump", dist.Normal(0.5, 2.5))
        if step.t != 4:
            pyro.sample("x", dist.Normal(0.7 * x + 0.3 * y, 2.0))

    pf = GuidedFilter(model_of(transition, proposal=guide), 30)
    assert_unbiased(pf, exact(**VARYING[transition])[0])


@pytest.mark.filterwarnings("ignore:transition makes a random draw that all particles share")
def test_a_site_may_be_for_some_of_the_particles():
    assert_unbiased(BootstrapFilter(model_of(by_halves), 30), exact()[0])


def test_a_late_vector_that_the_particles_share_is_reported():
    def transition(x, step):
        x = pyro.sample("x", dist.Normal(x, 1.0))
        return x + pyro.sample("jumps", dist.Normal(torch.zeros(2), 1.0)).sum() if step.t > 3 else x

    with pytest.warns(UserWarning, match="If particles share its draw"):
        BootstrapFilter(model_of(transition), 50).run(Y)


@pytest.mark.parametrize(
    "transition",
    [jump_after, jump_before, skipped, shifted, shifted_copy, jump_then_a_distribution],
)
def test_a_smoother_is_told_of_the_step_that_has_no_density(transition):
    with pytest.raises(ModelError, match="density of transition, but at step 3"):
        BootstrapFilter(model_of(transition), 50).smooth(Y, method="backward")


def named_in_a_variable(x, step):
    name = "state " + str(step.t + 1)
    return pyro.sample(name, dist.Normal(x, 1.0))


NUMBERED = {
    "f-string": lambda x, step: pyro.sample(f"x_{step.t}", dist.Normal(x, 1.0)),
    "padded": lambda x, step: pyro.sample(f"x[{step.t - 1:03d}]_1", dist.Normal(x, 1.0)),
    "percent": lambda x, step: pyro.sample("x%d" % step.t, dist.Normal(x, 1.0)),  # noqa: UP031
    "format": lambda x, step: pyro.sample("{}/x".format(step.t), dist.Normal(x, 1.0)),  # noqa: UP032
    "variable": named_in_a_variable,
}


@pytest.mark.parametrize("compile", [False, True])
@pytest.mark.parametrize("style", NUMBERED)
def test_a_name_with_the_step_in_it_keeps_its_density_and_compiles(style, compile):
    def likelihood(x, step):
        pyro.sample(f"y_{step.t}", dist.Normal(x, 1.0))

    pf = BootstrapFilter(model_of(NUMBERED[style], likelihood), 30, compile=compile)
    with warnings.catch_warnings():
        warnings.simplefilter("error", CompileWarning)
        found = pf.smooth({"y": repeated(Y, 300)}, num_paths=3)
    total, smoothed = exact()
    ratio = (found.log_likelihood - total).exp()
    assert_mean(ratio, 1.0)
    assert_mean(ratio[:, None] * (found.mean.T - smoothed), 0.0)


def looked_up(x, step):
    name = f"x_{step.t}"
    return pyro.sample(name, dist.Normal(x + {"x_3": 2.0}.get(name, 0.0), 1.0))


def compared(x, step):
    return pyro.sample(f"x_{step.t}", dist.Normal(x + 2.0 * (f"{step.t}" == "3"), 1.0))


@pytest.mark.parametrize("transition", [looked_up, compared])
def test_text_of_the_step_with_any_other_use_is_not_compiled(transition):
    with pytest.warns(CompileWarning):
        assert_unbiased(BootstrapFilter(model_of(transition), 30, compile=True), exact(**SHIFT)[0])


@pytest.mark.parametrize(
    ("style", "name"),
    [
        ("x_{}", "x"),
        ("x{}", "x"),
        ("x[{}]", "x"),
        ("x[{},1]", "x[1]"),
        ("x1_{}", "x1"),
        ("{}:x", "x"),
    ],
)
def test_the_name_of_a_numbered_site(style, name):
    numbers = find_step_numbers([style.format(1), "z1"], [style.format(2), "z1"])
    assert [without_step(x, numbers) for x in (style.format(17), "z1")] == [name, "z1"]


def masked_by_a_bool(x, step):
    with poutine.mask(mask=step.t % 3 != 0):
        pyro.sample("y", dist.Normal(x, 1.0))


def masked_data(x, step):
    pyro.sample("y", dist.Normal(x, 1.0).mask(step.t % 3 != 0), obs=Y[step.t])


def with_obs_mask(x, step):
    seen = torch.tensor(step.t % 3 != 0)
    return pyro.sample("y", dist.Normal(x, 1.0), obs=Y[step.t], obs_mask=seen)


def with_obs_mask_alone(x, step):
    pyro.sample("y", dist.Normal(x, 1.0), obs_mask=torch.tensor(step.t % 3 != 0))


def with_none_for_missing(x, step):
    pyro.sample("y", dist.Normal(x, 1.0), obs=Y[step.t] if step.t % 3 != 2 else None)


@pytest.mark.filterwarnings("ignore::torchsmc.CompileWarning")
@pytest.mark.parametrize("compile", [False, True])
@pytest.mark.parametrize(
    "likelihood",
    [masked_by_a_bool, masked_data, with_obs_mask, with_obs_mask_alone, with_none_for_missing],
)
def test_an_observation_may_be_switched_off_at_some_steps(likelihood, compile):
    off = 2 if likelihood is with_none_for_missing else 0
    total = exact(y=Y.where(torch.arange(6) % 3 != off, NAN))[0]
    assert_unbiased(BootstrapFilter(model_of(likelihood=likelihood), 30, compile=compile), total)


@pytest.mark.parametrize("compile", [False, True])
@pytest.mark.parametrize("as_site", [False, True])
def test_a_masked_state_is_scored_as_it_is_drawn(as_site, compile):
    def transition(x, step):
        masked = dist.Normal(x, 1.0).mask(step.inputs)
        return pyro.sample("x", masked) if as_site else masked

    pf = BootstrapFilter(model_of(transition), 30, compile=compile)
    found = pf.smooth(repeated(Y, 500), inputs=torch.arange(6) != 3, num_paths=3)
    total, smoothed = exact()
    assert_mean((found.log_likelihood - total).exp()[:, None] * (found.mean.T - smoothed), 0.0)
