"""Live rows with gaps and inputs take the fast path, and give what the whole series gives."""

import pytest
import torch
from torch.distributions import Categorical, Dirichlet, Independent, Normal, Poisson

import torchsmc
from tests.exact import model_with
from torchsmc.data.series import Data

NAN = torch.nan
READINGS = torch.tensor([[0.1, 0.2], [0.5, NAN], [NAN, NAN], [NAN, -0.4], [0.3, 0.9], [1.0, NAN]])
PUSHES = torch.tensor([0.0, 0.4, -0.2, 0.1, 0.3, -0.5])


def pushed(likelihood):
    return model_with(
        transition=lambda x, step: Normal(x + step.inputs, 0.5), likelihood=likelihood
    )


def pair(x, step):
    return Independent(Normal(torch.stack([x, -x], -1), 1.0), 1)


def named(x, step):
    return {"level": Normal(x, 1.0), "count": Poisson(x.exp())}


def label(x, step):
    return Categorical(logits=torch.stack([x, -x], -1))


@pytest.fixture
def general_rows(monkeypatch):
    """List the steps whose rows were read by the general path."""
    steps, read = [], Data.read

    def listed(y, inputs=None, start=0, **options):
        steps.append(start)
        return read(y, inputs, start, **options)

    monkeypatch.setattr(Data, "read", listed)
    return steps


@pytest.mark.slow
@pytest.mark.parametrize(
    ("likelihood", "y", "as_row"),
    [
        (pair, READINGS, torch.Tensor.numpy),
        (pair, READINGS, torch.Tensor.tolist),
        (pair, torch.stack([READINGS, READINGS.flip(0)], 1), torch.clone),
        (lambda x, step: Normal(x, 1.0), READINGS[:, 0], float),
        (lambda x, step: Normal(x, 1.0), READINGS, torch.clone),
        (label, READINGS[:, 0].round(), float),
        (named, READINGS.round(), lambda row: {"count": row[1], "level": row[0]}),
    ],
)
def test_rows_with_gaps_take_the_fast_path(likelihood, y, as_row, general_rows):
    pf = torchsmc.BootstrapFilter(pushed(likelihood), 40, compile=True)
    live = pf.online(seed=3)
    totals = []
    for row, push in zip(y, PUSHES, strict=True):
        live.update(as_row(row), push)
        totals.append(live.log_likelihood)
    assert general_rows == [0]
    whole = pf.run(y, inputs=PUSHES, seed=3)
    assert torch.allclose(live.mean, whole.mean[-1])
    assert torch.allclose(totals[-1], whole.log_likelihood)
    assert totals[2].flatten()[0] == totals[1].flatten()[0]


@pytest.mark.parametrize(
    ("likelihood", "good", "bad", "message"),
    [
        (lambda x, step: Dirichlet(pair(x, step).mean.exp()), [0.5, 0.5], [0.5, NAN], "partly"),
        (pair, [0.5, NAN], [torch.inf, NAN], "infinite"),
        (label, 1.0, 0.5, "fractions"),
    ],
)
def test_a_bad_row_is_still_refused(likelihood, good, bad, message):
    live = torchsmc.BootstrapFilter(pushed(likelihood), 40, compile=True).online()
    for _ in range(3):
        live.update(good, 0.0)
    with pytest.raises(ValueError, match=message):
        live.update(bad, 0.0)
    assert live.t == 2
