"""Every way into a compiled filter gives eager's numbers, its errors, and one warning if eager."""

import math
import warnings

import pandas as pd
import pytest
import torch
from torch.distributions import Normal, Uniform

import torchsmc
from tests import exact
from tests.exact import NAN, SERIES, model_with
from torchsmc import BootstrapFilter, CompileWarning, learning

TABLE = pd.Series(range(20), dtype=float)
PRIORS = {"sensor": Uniform(0.5, 2.0)}
BRIEF = {"num_samples": 3, "seed": 0}


def live(build):
    pf = build({"sensor": 1.0}).online()
    for y_t in SERIES:
        pf.update(y_t)


WAYS = {
    "run": lambda build: build({"sensor": 1.0}).run(SERIES),
    "online": live,
    "smooth": lambda build: build({"sensor": 1.0}).smooth(SERIES, num_paths=2),
    "pmmh": lambda build: learning.pmmh(PRIORS, build, SERIES[:3], warmup_steps=1, **BRIEF),
    "smc2": lambda build: learning.smc2(PRIORS, build, SERIES[:3], ess_threshold=1, **BRIEF),
    "fit": lambda build: learning.iterated_filtering(
        PRIORS, build, SERIES[:3], num_starts=1, num_iterations=2, num_replicates=2
    ),
}
UNCOMPILED = {
    "refused": lambda x, step: Normal(x if step.t < 3 else -x, 1.0),
    "failed": lambda x, step: Normal(x + 0.01 * TABLE.iloc[step.t], 1.0),
}


@pytest.mark.slow
@pytest.mark.parametrize("reason", UNCOMPILED)
@pytest.mark.parametrize("way", WAYS)
def test_a_fallback_gives_one_warning(way, reason):
    def build(p):
        model = model_with(transition=UNCOMPILED[reason])
        model.sensor = p["sensor"]
        return BootstrapFilter(model, 10, compile=True)

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        WAYS[way](build)
    assert [w.category for w in caught].count(CompileWarning) == 1


@pytest.mark.parametrize("way", ["run", "online"])
def test_an_error_in_the_model_gives_no_compile_warning(way):
    model = model_with(transition=lambda x, step: Normal(x + 1 / (step.t - 4), 1.0))
    with pytest.raises(ZeroDivisionError):
        WAYS[way](lambda _: BootstrapFilter(model, 10, compile=True))


def kepler(step):
    anomaly = mean = 0.05 * step.t
    for _ in range(40):  # As a tree, this has 4^40 leaves.
        anomaly -= (anomaly - 0.3 * math.sin(anomaly) - mean) / (1 - 0.3 * math.cos(anomaly))
    return anomaly


SMALL = torch.tensor(2.4e-8)
DRIFTS = [
    kepler,
    lambda step: 1e8 * (1 - math.exp(-SMALL)),
    lambda step: 1e8 * (1 - math.exp(-SMALL * step.inputs)),
    lambda step: math.pow(step.inputs, 2) % 3 + math.floor(math.sqrt(step.inputs)) * step.t,
    lambda step: (math.atan2(step.inputs, 2) > 1) + math.hypot(step.t, step.inputs),
    lambda step: 1.0 if math.log(SMALL) < 0 else 2.0,
]


@pytest.mark.parametrize("drift", DRIFTS)
def test_python_numbers_keep_their_precision(drift):
    model = model_with(initial=lambda: 0.0, transition=lambda x, step: 0 * x + drift(step))
    eager, compiled = (
        BootstrapFilter(model, 4, compile=c).run([NAN] * 7, inputs=torch.arange(1.0, 8)).mean
        for c in (False, True)
    )
    torch.testing.assert_close(compiled, eager, rtol=1e-6, atol=0)


def test_integers_beyond_float64_are_never_rounded():
    model = model_with(initial=lambda: 0.0, transition=lambda x, step: 0 * x + step.inputs % 1000)
    stamps = [1, 2, 3, 2**60 + 1, 2**60 + 2]
    with pytest.warns(CompileWarning, match="2\\^53"):
        means = BootstrapFilter(model, 4, compile=True).run([NAN] * 5, inputs=stamps).mean
    assert means[1:].tolist() == [stamp % 1000 for stamp in stamps[1:]]
    pf = BootstrapFilter(model, 1, compile=True).online()
    with pytest.warns(CompileWarning, match="2\\^53"):
        for t, stamp in enumerate(stamps):
            pf.update(0.0, stamp)
            assert pf.mean == means[t]


@pytest.mark.parametrize("view", [lambda x, k: x[:, 0], lambda x, k: x[k:, 1], lambda x, k: x.T[1]])
def test_a_table_that_every_sub_step_reads_is_kept_once(view):
    table = torch.randn(2000, 2)

    def transition(x, step):
        return x + sum(view(table, k)[8 * step.t + k] for k in range(8))

    model = model_with(initial=lambda: 0.0, transition=transition)
    run = torchsmc.engine.run.Run.of(
        BootstrapFilter(model, 4, compile=True), torchsmc.data.series.Data.read([NAN] * 5)
    )
    backend = run.choose_backend(run.task(None), True, set()).backend
    assert max(len(x.constants) for x in backend.programs.values()) < 1.1 * table.numel()
    eager, compiled = (BootstrapFilter(model, 4, compile=c).run([NAN] * 5) for c in (False, True))
    torch.testing.assert_close(compiled.mean, eager.mean)


def test_an_online_filter_sees_one_set_of_parameters_under_any_default_device():
    setting, y = {"level": 1.0}, torch.tensor([0.0, 0.0, NAN, 0.0])
    zero = torch.zeros(1)
    model = model_with(transition=lambda x, step: 0 * x + setting["level"] + zero[0])
    with torch.device("meta"):
        pf = BootstrapFilter(model, 1, compile=True).online(seed=0)
        for y_t in y:
            pf.update(y_t)
            setting["level"] = 5.0
            assert pf.t == 0 or pf.mean == 1


@pytest.mark.parametrize("compile", [False, True])
def test_a_collapse_under_log_likelihood_warns_once(compile):
    pf = BootstrapFilter(exact.Level(sensor=0.05), 500, compile=compile)
    with pytest.warns(torchsmc.DegeneracyWarning, match="collapsed .* at step 2") as caught:
        pf.log_likelihood([0.1, 0.3, 30.0, -30.0])
    assert len(caught) == 1


@pytest.mark.slow
@pytest.mark.parametrize("compile", [False, True])
@pytest.mark.parametrize(
    ("start", "change", "is_lost"),
    [
        (3.3e8, lambda x: x - torch.poisson(torch.ones_like(x)), True),
        (1.7e9, lambda x: x + 0.5, True),
        (1.0, lambda x: x * 300 + torch.poisson(torch.ones_like(x)), True),
        (3.3e8, lambda x: torch.distributions.Poisson(x), True),
        (3.3e8, lambda x: x, False),
        (3.3e8, lambda x: x + 1e5 * torch.randn_like(x), False),
        (3.3e8, lambda x: Normal(x, 1e5), False),
    ],
)
def test_a_state_that_float32_cannot_hold(start, change, is_lost, compile):
    model = model_with(
        initial=lambda: start,
        transition=lambda x, step: change(x),
        likelihood=lambda x, step: Normal(0 * x, 1.0),
    )
    pf = BootstrapFilter(model, 30, compile=compile)

    def updates(y):
        live = pf.online()
        for y_t in y:
            live.update(y_t)

    for way in (pf.run, pf.log_likelihood, updates):
        for dtype in (torch.float32, torch.float64):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                way(torch.zeros(6, dtype=dtype))
            told = [w for w in caught if "float64" in str(w.message)]
            assert len(told) == len(caught) == (is_lost and dtype == torch.float32)


@pytest.mark.parametrize("compile", [False, True])
def test_an_online_filter_warns_of_a_time_input_that_float32_rounds(compile):
    model = model_with(transition=lambda x, step: Normal(x, 1 + 0 * step.inputs))
    pf = BootstrapFilter(model, 10, compile=compile).online()
    with pytest.warns(UserWarning, match="cannot resolve the changes in inputs") as caught:
        for t in range(6):
            pf.update(0.0, 1.7e9 + 4 * t)
    assert len(caught) == 1
