"""What `marginalize` cannot follow is refused, with the site or the line."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine

from tests.pyro.markov.oracles import trace_of
from torchsmc import ModelError
from torchsmc.pyro import marginalize

DATA = torch.linspace(-1, 1, 14)


def chain(move=lambda x, t: x, after=lambda x: None, loop=pyro.markov, shape=()):
    x = torch.zeros(shape)
    for t in loop(range(len(DATA))):
        x = pyro.sample(f"x_{t}", dist.Normal(move(x, t), 1.0))
        pyro.sample(f"y_{t}", dist.Normal(x, 1.0), obs=DATA[t])
    after(x)


def whole_history():
    past = []
    chain(lambda x, t: past.append(x) or sum(past) / len(past))


def left_early():
    for t in pyro.markov(range(9)):
        pyro.sample(f"x_{t}", dist.Normal(0.0, 1.0))
        if t == 5:
            break


def coupled_series():
    with pyro.plate("series", 6):
        chain(lambda x, t: x.roll(1), shape=6)


def second_loop(last):
    for t in pyro.markov(range(5)):
        pyro.sample(f"z_{t}", dist.Normal(last, 1.0), obs=DATA[t])


def masked_gap():
    x = 0.0
    for t in pyro.markov(range(len(DATA))):
        with poutine.mask(mask=DATA[t].abs() > 0.2):
            x = pyro.sample(f"x_{t}", dist.Normal(x, 1.0))
            pyro.sample(f"y_{t}", dist.Normal(x, 1.0), obs=DATA[t])


def written_after_use():
    level = torch.zeros(())
    for t in pyro.markov(range(len(DATA))):
        level += pyro.sample(f"x_{t}", dist.Normal(0.0, 1.0))
        pyro.sample(f"y_{t}", dist.Normal(level, 1.0), obs=DATA[t])


def subsampled_inside(obs=None):
    rows = pyro.plate("rows", 9, subsample_size=3)
    for t in pyro.markov(range(5)):
        with rows:
            pyro.sample(f"x_{t}", dist.Normal(0.0, 1.0), obs=obs)


class Rounded(torch.autograd.Function):
    @staticmethod
    def forward(context, x):
        return x.round()


def unseen(x, t):
    with torch._C.DisableTorchFunction():  # As in TorchScript, or an extension in C++.
        return 0.5 * x


def shock(x, t):
    return x + pyro.sample(f"shock_{t}", (dist.Normal if t < 5 else dist.Laplace)(0.0, 1.0))


def reading(value):
    pyro.sample("last", dist.Normal(value, 1.0), obs=DATA[0])


LINE = r"line \d+ of .*test_refusals.py"
REFUSED = {
    "no loop": (lambda: chain(loop=iter), "no loop"),
    "a branch on the state": (lambda: chain(lambda x, t: x if x > 0 else -x), LINE),
    "NumPy on the state": (lambda: chain(lambda x, t: torch.tensor(x.numpy())), LINE),
    "a draw outside a site": (lambda: chain(lambda x, t: x + torch.randn(())), LINE),
    "a custom gradient": (lambda: chain(lambda x, t: Rounded.apply(x)), LINE),
    "a hidden computation": (lambda: chain(unseen), "density at the site 'x_1'"),
    "another family": (lambda: chain(shock), "'shock_6' changes its shape or its kind"),
    "the whole history": (whole_history, "not Markov.*'x_13'"),
    "a break": (left_early, "left early"),
    "coupled series": (coupled_series, r"density at the site 'x_\d+'"),
    "a later site": (lambda: chain(after=lambda x: reading(2 * x)), "'last' comes after the loop"),
    "a later branch": (lambda: chain(after=lambda x: reading(float(x > 0))), "'last' comes after"),
    "a second loop": (lambda: chain(after=second_loop), LINE + " uses a value from an earlier"),
    "a masked state": (masked_gap, "'x' is masked"),
    "a write after a site": (written_after_use, "density at the site 'y_0'"),
    "a subsample in the loop": (subsampled_inside, "'x_0' is in a plate that subsamples"),
    "a subsample of the data": (lambda: subsampled_inside(DATA[:3]), "'x_0' is in a plate that"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_a_program_is_refused_at_every_call_and_leaves_nothing_behind(name):
    program, reason = REFUSED[name]
    marginal = marginalize(program, 5)
    for _ in range(2):
        with pytest.raises(ModelError, match=f"{reason}.*from_functions"):
            trace_of(marginal)
    assert not poutine.runtime.am_i_wrapped()
    assert torch.distributions.Distribution._validate_args
    assert all(type(t) is int for t in pyro.markov(range(3)))


def test_a_site_that_only_a_later_call_makes_after_the_loop_is_refused():
    marginal = marginalize(lambda after: chain(after=after), 5)
    trace_of(marginal, lambda x: None)
    with pytest.raises(ModelError, match="'last' comes after the loop"):
        trace_of(marginal, reading)
