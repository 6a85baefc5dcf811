"""A later call runs few passes of the loop, and is right whatever has changed since the first."""

from types import SimpleNamespace

import pyro
import pyro.distributions as dist
import pytest
import torch

from tests.pyro.markov import programs
from tests.pyro.markov.oracles import hmm_sites, trace_of
from torchsmc import CompileWarning
from torchsmc.pyro import marginalize

pytestmark = pytest.mark.slow

LONG = torch.linspace(-1, 1, 30)
SETTINGS = SimpleNamespace()


def with_mean(mean_at, items=lambda data: pyro.markov(range(len(data)))):
    """Return a program whose observations ignore its state, so that any filter is exact."""

    def program(data):
        x = 0.0
        for t in items(data):
            x = pyro.sample(f"x_{t}", dist.Normal(x, 1.0))
            pyro.sample(f"y_{t}", dist.Normal(0 * x + mean_at(t, data), 1.0), obs=data[t])

    return program


def assert_exact(marginal, program, *args):
    trace = trace_of(program, *args)
    expected = trace.log_prob_sum(lambda name, _: name in trace.observation_nodes)
    torch.testing.assert_close(trace_of(marginal, *args).log_prob_sum(), expected)


def test_a_later_call_runs_a_few_passes_for_any_data_that_are_no_longer():
    passes = []
    program = with_mean(lambda t, data: passes.append(None) or (data[t - 1] if t else 0.0))
    marginal = marginalize(program, 2)
    trace_of(marginal, LONG)
    for data in (LONG.flip(0), LONG[:11], 2 * LONG):
        passes.clear()
        trace_of(marginal, data)
        assert len(passes) == 3
        assert_exact(marginal, program, data)
    for length in (1, 2, 3, 4, 40):
        assert_exact(marginal, program, torch.randn(length))


@pytest.mark.parametrize(
    "program", [*programs.GAUSSIAN, *programs.DISCRETE], ids=lambda x: x.__name__
)
def test_usual_programs_are_recognised_from_their_first_passes(program):
    pyro.clear_param_store()
    args = (programs.GAUSSIAN | programs.DISCRETE)[program]
    if len(args) == 2 and program in programs.DISCRETE:
        args = programs.TUNES[:1], programs.LENGTHS[:1]
    marginal = marginalize(program, 2)
    trace_of(marginal, *args)
    loop = hmm_sites(trace_of(marginal, *args))["markov"]["fn"].loop.recording
    is_irregular = program in (programs.kept_in_a_list, programs.branches)
    assert (len(loop.passes) == programs.STEPS) == is_irregular


MEANS = {
    "a number": (lambda t, _: SETTINGS.value * t, 0.1, 0.2),
    "a tensor": (lambda t, _: SETTINGS.value[t], LONG, LONG.square()),
    "a list": (lambda t, _: SETTINGS.value[t], [0.5] * 30, [0.5] * 25 + [2.0] * 5),
    "an array": (lambda t, _: SETTINGS.value[t], 0 * LONG.numpy(), (LONG > 0.8).float().numpy()),
    "a branch on t": (lambda t, _: 3.0 if t == SETTINGS.value else 0.0, 99, 20),
    "a branch on a datum": (lambda t, data: 3.0 if data[t] > SETTINGS.value else 0.0, 5.0, 0.8),
    "a datum as a number": (lambda t, _: SETTINGS.value[t].item(), 0 * LONG, LONG.relu()),
    "the width of a window": (
        lambda t, _: LONG.repeat(2)[t : t + SETTINGS.value[t]].sum(),
        torch.full((30,), 2),
        torch.tensor([2] * 25 + [3] * 5),
    ),
    "a function": (lambda t, data: SETTINGS.value(data[t]), torch.sin, torch.cos),
}


@pytest.mark.parametrize("name", MEANS)
def test_a_change_of_a_global_is_followed(name):
    mean_at, *values = MEANS[name]
    program = with_mean(mean_at)
    marginal = marginalize(program, 2)
    for SETTINGS.value in (values[0], *values, values[0]):
        assert_exact(marginal, program, LONG)


def test_a_branch_that_only_new_data_take_is_followed():
    program = with_mean(lambda t, data: 3.0 if data[t] > 5 else 0.0)
    marginal = marginalize(program, 2)
    for data in (LONG, LONG, LONG + 9 * (torch.arange(30) == 20), LONG):
        assert_exact(marginal, program, data)


def test_a_branch_on_a_counter_of_the_programs_own_is_followed():
    def program(data, start):
        for t, y in enumerate(pyro.markov(data)):
            x = pyro.sample(f"x_{t}", dist.Normal(0.0, 1.0))
            pyro.sample(f"y_{t}", dist.Normal(0 * x + (t >= start), 1.0), obs=y)

    marginal = marginalize(program, 2)
    for start in (99, 99, 20):
        assert_exact(marginal, program, LONG, start)


def test_values_that_come_from_another_iterator_are_followed():
    def program(data, means):
        for t, mean in zip(pyro.markov(range(len(data))), means, strict=False):
            x = pyro.sample(f"x_{t}", dist.Normal(0.0, 1.0))
            pyro.sample(f"y_{t}", dist.Normal(0 * x + mean, 1.0), obs=data[t])

    marginal = marginalize(program, 2)
    for means in ([0.0] * 30, [0.0] * 20 + [1.0] * 10):
        assert_exact(marginal, program, LONG, means)


@pytest.mark.parametrize("add", [lambda total: [total[0] + 0.1], lambda total: total + total[:1]])
def test_a_later_site_may_use_a_sum_over_the_passes_that_no_state_enters(add):
    def program(data):
        totals = [[torch.tensor(0.1)]]
        with_mean(lambda *_: totals.append(add(totals[-1])) or 0.0)(data)
        pyro.sample("last", dist.Normal(sum(totals[-1]), 1.0), obs=data[0])

    marginal = marginalize(program, 2)
    for _ in range(2):
        assert_exact(marginal, program, LONG)


def test_a_minibatch_that_the_program_draws_itself_is_followed():
    def program(data):
        pyro.sample("first", dist.Normal(0.0, 1.0))
        SETTINGS.rows = data[torch.randperm(30)[:8]]
        with_mean(lambda *_: 0.0)(SETTINGS.rows)

    marginal = marginalize(program, 2)
    trace_of(marginal, LONG)
    site = hmm_sites(trace_of(marginal, LONG))["markov"]
    assert torch.equal(site["value"], SETTINGS.rows)


def test_a_parameter_that_is_read_in_the_loop_is_followed():
    pyro.clear_param_store()
    program = with_mean(lambda *_: pyro.param("mean", torch.rand(()), dist.constraints.positive))
    marginal = marginalize(program, 2)
    for value in (0.5, 2.0):
        assert_exact(marginal, program, LONG)
        pyro.get_param_store()["mean"] = torch.tensor(value)
    assert_exact(marginal, program, LONG)


def test_a_compiled_program_warns_once_if_every_call_runs_the_whole_loop():
    marginal = marginalize(with_mean(lambda t, _: float(t % 2)), 2, compile=True)
    with pytest.warns(CompileWarning, match=r"whole loop"):
        trace_of(marginal, LONG)
    trace_of(marginal, LONG)
