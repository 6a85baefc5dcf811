"""A prepared filter gives the answers of an ordinary one, and never a stale one."""

import copy
import gc
import pickle
import warnings
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn
from torch.distributions import Independent, Normal, Poisson
from torch.testing import assert_close

import torchsmc
from tests.exact import assert_mean
from torchsmc import BootstrapFilter, CompileWarning, ModelError
from torchsmc.gradients import combination
from torchsmc.models import LinearGaussian

Y = torch.tensor([0.3, -0.8, 1.1, 0.4, -0.2, 0.9, 1.5, 0.1])
SETTINGS = {"gain": 1.0}

pytestmark = pytest.mark.filterwarnings("error")
both = pytest.mark.parametrize("compile", [False, True])


class Chain(torchsmc.StateSpaceModel):
    noise = 0.7

    def __init__(self, slope=None):
        super().__init__()
        self.slope = nn.Parameter(torch.tensor(0.8)) if slope is None else slope
        self.register_buffer("scale", torch.tensor(0.5))
        self.offsets = [0.1]
        self.table = np.ones(2)
        self.plain = torch.tensor(0.0)
        self.inner = nn.Identity()

    def initial(self):
        return Normal(self.plain, self.scale)

    def transition(self, x, step):
        push = 0.0 if step.inputs is None else step.inputs["push"]
        return Normal(self.slope * x + self.offsets[0] + push, self.scale)

    def likelihood(self, x, step):
        return Normal(SETTINGS["gain"] * x, self.noise)


def chain_filter(params, compile=True):
    return BootstrapFilter(Chain(params["slope"]), 100, compile=compile)


def assert_same(found, expected):
    assert_close(found, expected, rtol=1e-4, atol=1e-4)


@pytest.fixture
def transitions(monkeypatch):
    """The list of the calls of `Chain.transition`."""
    calls, original = [], Chain.transition
    monkeypatch.setattr(Chain, "transition", lambda *args: calls.append(1) or original(*args))
    return calls


@pytest.mark.parametrize(
    ("compile", "kind"),
    [(False, BootstrapFilter), (True, BootstrapFilter), (True, torchsmc.EnsembleKalmanFilter)],
)
@pytest.mark.slow
def test_every_method_follows_parameters_and_buffers(compile, kind):
    model = Chain()
    pf = kind(model, 50, compile=compile)
    f = pf.prepare(Y)
    changes = [
        lambda: model.slope.mul_(0.5),
        lambda: model.scale.add_(0.2),
        lambda: model.scale.data.fill_(0.9),
        lambda: setattr(model, "slope", nn.Parameter(torch.tensor(-0.3))),
    ]
    for change in changes:
        with torch.no_grad():
            change()
            assert_same(f.log_likelihood(seed=1), pf.log_likelihood(Y, seed=1))
        assert_same(f.run(seed=2).mean, pf.run(Y, seed=2).mean)
        if kind is BootstrapFilter:
            assert_same(f.smooth(seed=3).paths, pf.smooth(Y, seed=3).paths)


@both
@pytest.mark.parametrize("gradient", ["auto", "smoothed", "pathwise", "variational"])
def test_two_gradients_may_be_pending(compile, gradient):
    slopes = [torch.tensor(x, requires_grad=True) for x in (0.2, 0.9)]
    g = torchsmc.prepare(lambda p: chain_filter(p, compile), {"slope": 0.5}, Y)
    found = [g.log_likelihood({"slope": x.sin()}, gradient=gradient, seed=0) for x in slopes]
    for x, total in zip(slopes, found, strict=True):
        pf = chain_filter({"slope": x.sin()}, compile)
        expected = pf.log_likelihood(Y, gradient=gradient, seed=0)
        assert_same(torch.autograd.grad(total, x), torch.autograd.grad(expected, x))


def test_inductor_programs_are_built_once_and_follow_the_parameters(replayed):
    model = Chain()
    pf = BootstrapFilter(model, 50, compile="inductor")
    f = pf.prepare(Y)
    for _ in range(3):
        with torch.no_grad():
            model.slope -= 0.2
        found = f.log_likelihood(gradient="pathwise", seed=0)
        expected = pf.log_likelihood(Y, gradient="pathwise", seed=0)
        assert_same(found, expected)
        assert_same(*(torch.autograd.grad(x, model.slope) for x in (found, expected)))
    assert len(replayed) == 2  # A step that resamples, and one that does not.
    assert "back end: Inductor" in f.explain()


def test_second_derivative_reaches_the_parameters():
    model = Chain()
    pf = BootstrapFilter(model, 50, compile=True)

    def curvature(total):
        (slope,) = torch.autograd.grad(total, model.slope, create_graph=True)
        return torch.autograd.grad(slope, model.slope)

    with pytest.warns(CompileWarning, match="second derivative"):
        found = curvature(pf.prepare(Y).log_likelihood(gradient="pathwise", seed=0))
    eager = BootstrapFilter(model, 50).log_likelihood(Y, gradient="pathwise", seed=0)
    assert_same(found, curvature(eager))


def test_calls_between_checks_do_not_trace(transitions):
    f = BootstrapFilter(Chain(), 50, compile=True).prepare(Y)
    calls = [f.run, f.smooth, lambda: f.log_likelihood(gradient="pathwise").backward()]
    calls += [torch.no_grad()(f.log_likelihood), lambda: f.run(y=Y[:5])]
    for call in calls * 2:
        call()
    transitions.clear()
    for call in calls:
        call()
    assert not transitions


@pytest.mark.slow
@both
@pytest.mark.parametrize(
    ("path", "change"),
    [
        ("model.noise", lambda pf: setattr(pf.model, "noise", 0.71)),
        (r"model.offsets\[0\]", lambda pf: pf.model.offsets.__setitem__(0, 0.2)),
        ("model.table", lambda pf: pf.model.table.fill(2)),
        ("model.plain", lambda pf: pf.model.plain.add_(1e-3)),
        ("model.inner", lambda pf: setattr(pf.model, "inner", nn.Tanh())),
        ("model.training", lambda pf: pf.model.eval()),
        ("filter.num_particles", lambda pf: setattr(pf, "num_particles", 60)),
        ("model.slope has the dtype", lambda pf: pf.model.double()),
    ],
)
def test_changed_attribute_raises_at_once(compile, path, change):
    pf = BootstrapFilter(Chain(), 50, compile=compile)
    f = pf.prepare(Y)
    change(pf)
    for _ in range(2):
        with pytest.raises(ModelError, match=path):
            f.run()


def test_a_model_may_change_its_own_attributes():
    class Counting(Chain):
        calls = 0

        def likelihood(self, x, step):
            self.calls += 1
            return super().likelihood(x, step)

    pf = BootstrapFilter(Counting(), 20)
    f = pf.prepare(Y)
    assert_same([f.run(seed=0).mean for _ in range(3)], [pf.run(Y, seed=0).mean] * 3)


@pytest.mark.parametrize(("check", "unnoticed"), [("doubling", 2), ("always", 0)])
def test_changed_global_raises_within_the_window(monkeypatch, check, unnoticed):
    g = torchsmc.prepare(chain_filter, {"slope": 0.5}, Y, check=check)
    for _ in range(5):
        g.log_likelihood()
    monkeypatch.setitem(SETTINGS, "gain", 1.001)
    for _ in range(unnoticed):
        g.log_likelihood()
    for _ in range(2):
        with pytest.raises(ModelError, match="global variable"):
            g.log_likelihood()


def test_written_tensor_of_a_closure_raises_at_once():
    factor = torch.tensor(1.0)
    g = torchsmc.prepare(lambda p: chain_filter({"slope": p["a"] * factor}), {"a": 0.5}, Y)
    factor += 0.1
    with pytest.raises(ModelError, match="a tensor that the model reads"):
        g.log_likelihood()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["read on the host", "a view of a parameter", "not in params"])
def test_what_cannot_be_held_is_traced_at_each_call_with_one_warning(kind):
    slope = nn.Parameter(torch.tensor(0.5))
    params = None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if kind == "read on the host":
            params = {"slope": slope.detach()}
            f = torchsmc.prepare(lambda p: chain_filter({"slope": p["slope"].item()}), params, Y)
        elif kind == "not in params":
            f = torchsmc.prepare(lambda _: chain_filter({"slope": slope}), {"a": 1.0}, Y)
        else:
            model = Chain(slope.view(()))
            model.whole = slope
            f = BootstrapFilter(model, 100, compile=True).prepare(Y)
        for _ in range(3):
            with torch.no_grad():
                slope += 0.1
            expected = chain_filter({"slope": slope}).log_likelihood(Y, seed=0)
            assert_same(f.log_likelihood(params, seed=0), expected)
    assert [x.category for x in caught] == [CompileWarning]
    assert "traced at each call" in f.explain()


@both
@pytest.mark.slow
def test_minibatches_of_other_lengths_gaps_and_sizes(compile):
    model = Chain()
    pf = BootstrapFilter(model, 50, compile=compile)
    f = pf.prepare(Y, {"push": Y.flip(0)})
    gaps = torch.where(Y > 1, torch.nan, Y)
    for y in (Y[:3], gaps, gaps[2:], Y[:1], Y.repeat(3), torch.stack([Y, gaps], 1)):
        given = {"inputs": {"push": torch.linspace(0, 1, len(y))}, "seed": 0}
        found = f.log_likelihood(y=y, gradient="pathwise", **given).sum()
        expected = pf.log_likelihood(y, gradient="pathwise", **given).sum()
        assert_same(found, expected)
        if len(y) > 1:
            assert_same(*(torch.autograd.grad(x, model.slope) for x in (found, expected)))


def test_large_counts_do_not_use_the_program_for_small_ones():
    class Counts(Chain):
        def likelihood(self, x, step):
            return Poisson(step.inputs["level"] * (1e-4 * x).exp())

    def data(level):
        return torch.full((4,), level), {"push": torch.zeros(4), "level": torch.full((4,), level)}

    pf = BootstrapFilter(Counts(), 50, compile=True)
    y, inputs = data(3e6)
    f = pf.prepare(*data(2.0))
    f.run()
    found, expected = f.run(y=y, inputs=inputs, seed=0), pf.run(y, inputs=inputs, seed=0)
    assert_same(found.log_likelihood, expected.log_likelihood)


@both
def test_run_resumes_and_results_are_not_overwritten(compile):
    pf = BootstrapFilter(Chain(), 50, compile=compile)
    y = Y.clone()
    f = pf.prepare(y)
    y += 1
    first = f.run(seed=0, history=True)
    kept = copy.deepcopy(first)
    later = f.run(y=Y[:4], state=first.state)
    assert_close(first.particles, kept.particles)
    assert_close(first.state.particles, pf.run(Y, seed=0).state.particles)
    assert_same(later.mean, pf.run(Y[:4], state=first.state).mean)


@both
def test_leading_dimension_is_a_batch_of_filters(compile):
    def build(params):
        model = LinearGaussian(params["slope"], params["noise"], 1.0, 0.5, scalar=True)
        return BootstrapFilter(model, 200, compile=compile)

    y = torch.stack([Y, Y.flip(0)], 1)
    g = torchsmc.prepare(build, {"slope": 0.5, "noise": [0.3, 0.6]}, y)
    slopes, noises = torch.tensor([0.9, 0.1]), torch.tensor([[0.3, 0.6], [1.0, 0.2]])
    found = g.log_likelihood({"slope": slopes.repeat(100), "noise": noises.repeat(100, 1)}, seed=0)
    exact = (
        LinearGaussian(slopes[:, None], noises, 1.0, 0.5, scalar=True)
        .kalman_filter(y)
        .log_likelihood
    )
    assert_mean((found.view(100, 2, 2) - exact).exp(), 1.0)


@pytest.mark.parametrize(
    ("message", "arguments"),
    [
        (r"names \['slop'\]", {"params": {"slop": 0.5}}),
        (r"params\['slope'\] has the dtype", {"params": {"slope": torch.tensor(0.5).double()}}),
        ("'slope' has \\(2, 3\\)", {"params": {"slope": torch.ones(2, 3)}}),
        (r"no inputs, but .* inputs\['push'\]", {"y": Y}),
        (r"inputs\['push'\] has rows", {"inputs": {"push": torch.ones(8, 2)}}),
    ],
)
def test_arguments_that_do_not_fit_are_named(message, arguments):
    g = torchsmc.prepare(lambda p: chain_filter(p, False), {"slope": 0.5}, Y, {"push": Y})
    with pytest.raises(ValueError, match=message):
        g.log_likelihood(**arguments)


def test_columns_of_a_minibatch_are_matched_by_label():
    class Pair(Chain):
        def likelihood(self, x, step):
            return Independent(Normal(torch.stack([x, -x], -1), 1.0), 1)

    frame = pd.DataFrame({"up": Y.tolist(), "down": (-Y).tolist()})
    f = BootstrapFilter(Pair(), 20).prepare(frame)
    assert_close(f.run(y=frame[["down", "up"]], seed=0).mean, f.run(seed=0).mean)
    with pytest.raises(ValueError, match=r"y has rows of the shape \(3,\)"):
        f.run(y=torch.ones(4, 3))


@both
@torch.no_grad()
def test_invalid_parameters_give_the_ordinary_error(compile):
    pf = BootstrapFilter(Chain(), 50, compile=compile)
    f = pf.prepare(Y)
    for _ in range(4):
        pf.model.scale += 0.1
        f.log_likelihood()
    pf.model.scale.fill_(-1.0)
    with pytest.raises(ValueError, match="scale") as expected:
        pf.log_likelihood(Y)
    with pytest.raises(ValueError, match="scale") as found:
        f.log_likelihood()
    assert str(found.value) == str(expected.value)


def test_degeneracy_warns_at_every_call():
    y = Y.clone()
    y[4] = 300
    g = torchsmc.prepare(chain_filter, {"slope": 0.5}, y)
    for _ in range(3):
        with pytest.warns(torchsmc.DegeneracyWarning, match="step 4"):
            g.log_likelihood()


@pytest.mark.slow
def test_copies_are_independent_and_threads_agree():
    f = BootstrapFilter(Chain(), 500, compile=True).prepare(Y)

    @torch.no_grad()
    def call(seed, f=f):
        return f.log_likelihood(seed=seed)

    expected = [*map(call, range(40))]
    with ThreadPoolExecutor(4) as pool:
        assert_close([*pool.map(call, range(40))], expected)
    for other in (copy.deepcopy(f), pickle.loads(pickle.dumps(f))):
        assert_close(call(0, other), expected[0])


def test_dropped_filter_frees_its_model():
    model = Chain()
    BootstrapFilter(model, 100, compile=True).prepare(Y).log_likelihood().backward()
    model = weakref.ref(model)
    gc.collect()
    assert model() is None


@pytest.mark.slow
def test_transforms_of_torch_func_apply():
    g = torchsmc.prepare(chain_filter, {"slope": 0.5}, Y)
    slope = torch.tensor(0.7, requires_grad=True)
    with pytest.warns(CompileWarning, match="torch.func"):
        found = torch.func.grad(
            lambda x: g.log_likelihood({"slope": x}, gradient="pathwise", seed=0)
        )(slope)
    expected = chain_filter({"slope": slope}, False).log_likelihood(Y, gradient="pathwise", seed=0)
    assert_same(found, torch.autograd.grad(expected, slope)[0])


def test_qmc_is_unbiased_and_less_variable():
    model = LinearGaussian(0.8, 0.3, 1.0, 0.5)
    pf = BootstrapFilter(model, 64, compile=True)
    plain, quasi = (
        pf.prepare(Y[:, None].expand(-1, 400), qmc=qmc).log_likelihood(seed=0)
        for qmc in (False, True)
    )
    assert_mean((quasi - model.kalman_filter(Y).log_likelihood).exp(), 1.0)
    assert quasi.var() < plain.var() / 2
    with pytest.warns(UserWarning, match="qmc=True has no effect: it needs whole steps"):
        BootstrapFilter(model, 64).prepare(Y, qmc=True)


@pytest.mark.slow
@pytest.mark.parametrize(("noise", "sensor"), [(0.3, 0.5), (1.0, 0.02), (0.002, 1.0)])
def test_kept_weights_give_the_right_gradient(monkeypatch, noise, sensor):
    measurements, compare = [], combination._compare
    monkeypatch.setattr(combination, "_compare", lambda *x: measurements.append(1) or compare(*x))
    point = torch.tensor([0.8, noise], requires_grad=True)

    def model(point):
        return LinearGaussian(point[0], point[1], 1.0, sensor)

    def build(params):
        return BootstrapFilter(model(params["point"]), 2000, compile=True)

    torch.manual_seed(0)
    g = torchsmc.prepare(build, {"point": point}, Y)
    found = torch.stack([torch.autograd.grad(g.log_likelihood(), point)[0] for _ in range(40)])
    (exact,) = torch.autograd.grad(model(point).kalman_filter(Y).log_likelihood, point)
    assert len(measurements) == 5
    assert_mean(found[4:], exact, bias=0.02)
    repeated = [torch.autograd.grad(g.log_likelihood(seed=0), point) for _ in range(2)]
    assert_close(*repeated)


def test_a_frame_takes_the_place_of_a_dict_of_inputs():
    f = BootstrapFilter(Chain(), 50).prepare(Y, {"push": np.zeros(len(Y))})
    frame = pd.DataFrame({"note": "a", "push": np.linspace(0, 1, len(Y))})
    expected = f.log_likelihood(y=Y, inputs={"push": frame["push"].to_numpy()}, seed=0)
    assert_same(f.log_likelihood(y=Y, inputs=frame, seed=0), expected)
    assert_same(f.log_likelihood(inputs=frame, seed=0), expected)
    with pytest.raises(ValueError, match=r"prepared with inputs\['push'\]"):
        f.log_likelihood(inputs=frame.rename(columns={"push": "pull"}).drop(columns="note"))


def test_an_index_may_be_a_parameter_at_the_edge_of_its_table():
    slopes = torch.tensor([0.2, 0.9])

    def build(params):
        return chain_filter({"slope": slopes[params["regime"]] * params["gain"]})

    given = {"regime": torch.tensor(-1), "gain": torch.tensor(1.0)}
    g = torchsmc.prepare(build, given, Y)
    for params in (given, given | {"regime": torch.tensor(0)}):
        assert_same(g.log_likelihood(params, seed=0), build(params).log_likelihood(Y, seed=0))


def test_explain_gives_each_decision_with_its_reason():
    class Simulated(Chain):
        def transition(self, x, step):
            return self.slope * x + (1.0 if step.t < 3 else 2.0) * torch.randn_like(x)

    text = " ".join(BootstrapFilter(Simulated(), 20, compile=True).explain(Y).split())
    assert "back end: eager why: the model reads a value" in text
    assert "gradient: pathwise why: smoothing needs the density of transition" in text
    assert "lacks: transition density" in text
    text = BootstrapFilter(Chain(), 20, compile=True).prepare(Y, qmc=True).explain()
    for line in ("back end: CPU kernel", "quasi-Monte Carlo: on", "gradient: smoothed and path"):
        assert line in text
