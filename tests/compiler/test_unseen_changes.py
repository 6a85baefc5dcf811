"""What a trace cannot see: the identity of `step.t`, and writes between online updates."""

import operator

import pytest
import torch
from torch.distributions import Normal

from tests.exact import model_with
from torchsmc import BootstrapFilter, CompileWarning, resampling

STEPS = 6


def is_set(flag):
    return flag is True


def by_pattern(step):
    match step.t == 3:
        case True:
            return 1.0
    return 0.0


def also_used(step):
    is_due = step.t == 3
    return 0.0 * is_due + (is_due is not False)


def of_exact_type(t):
    return type(t) is int and t == 3


JUMPS = {
    "is True": lambda step: (step.t == 3) is True,
    "is False": lambda step: (step.t != 3) is False,
    "in a helper": lambda step: is_set(step.t == 3),
    "a pattern": by_pattern,
    "also used": also_used,
    "a type": lambda step: of_exact_type(step.t),
    "a type, with no branch": lambda step: (type(step.t) in (int, float)) * (step.t == 3),
    "operator": lambda step: operator.is_(step.t == 3, True),
}


def jumping(jump):
    return model_with(
        initial=lambda: Normal(0.0, 1e-3),
        transition=lambda x, step: Normal(x + 1.0 * jump(step), 1e-3),
    )


def assert_jumps_at_three(model, inputs=None):
    means = BootstrapFilter(model, 20, compile=True).run(torch.zeros(STEPS), inputs=inputs).mean
    assert means.round().tolist() == [0, 0, 0, 1, 1, 1]


@pytest.mark.parametrize("name", JUMPS)
def test_an_identity_test_of_the_step_runs_eagerly(name):
    with pytest.warns(CompileWarning, match="`is` or `type`"):
        assert_jumps_at_three(jumping(JUMPS[name]))


def test_an_identity_test_of_anything_else_compiles():
    is_on, size = True, 1

    def jump(step):
        is_usual = is_on is True and type(size) is int and type(step.inputs) is not dict
        return (step.t == 3) * (is_usual and step.t is not None and isinstance(step.t, int))

    assert_jumps_at_three(jumping(jump), inputs=torch.zeros(STEPS))


def test_an_identity_test_at_the_first_online_update():
    model = model_with(likelihood=lambda x, step: Normal(9.0 * ((step.t == 0) is True), 1.0))
    live = BootstrapFilter(model, 20, compile=True).online()
    with pytest.warns(CompileWarning):
        for y in (9.0, 0.0):
            live.update(y)
    assert live.log_likelihood == pytest.approx(2 * Normal(0.0, 1.0).log_prob(torch.zeros(())))


def own_scheme(log_weights, num_samples):
    return resampling.systematic(log_weights, num_samples)


WRITES = {
    "in place": lambda table: table.add_(1),
    "through data": lambda table: table.data.add_(1),
    "through NumPy": lambda table: table.numpy().__iadd__(1),
}


@pytest.mark.parametrize(
    ("write", "size", "resampler"),
    [
        *((name, 2, "systematic") for name in WRITES),
        ("in place", 10_000, "systematic"),
        ("in place", 2, own_scheme),
    ],
)
def test_online_follows_a_captured_tensor(write, size, resampler):
    table = torch.zeros(size)
    model = jumping(lambda step: table[1])
    live = BootstrapFilter(model, 20, resampler=resampler, compile=True).online()
    means = []
    for t in range(STEPS):
        if t in (2, 4):
            WRITES[write](table)
        live.update(0.0)
        means.append(round(float(live.mean)))
    assert means == [0, 0, 1, 2, 4, 6]
