"""Observations by name, going in and coming out."""

import pandas as pd
import polars as pl
import pyro
import pyro.distributions as dist
import pytest
import torch

from tests.exact import NAN, assert_mean, model_with
from tests.model.sites.programs import COUNTS, READINGS, Y, copies, switching
from torchsmc import BootstrapFilter, GuidedFilter, diagnostics, learning, plot

PF = BootstrapFilter(switching(), 50)
BACKWARDS = {"count": COUNTS.numpy(), "reading": READINGS.numpy()}
FRAME = pd.DataFrame(BACKWARDS, index=pd.date_range("2020", periods=5))


def mixed(x, step):
    return {
        "position": dist.MultivariateNormal(torch.stack([x, -x], -1), torch.eye(2)),
        "label": dist.Categorical(logits=x[..., None] * torch.arange(3.0)),
        "shares": dist.Dirichlet(torch.ones(2)),
    }


MIXED = model_with(likelihood=mixed)


@pytest.mark.parametrize(
    "y",
    [
        BACKWARDS,
        FRAME,
        pl.DataFrame(BACKWARDS),
        {"count": FRAME["count"], "reading": FRAME["reading"][::-1]},
        {"count": [1, 3, 2, None, 0], "reading": READINGS.tolist()},
        torch.stack([READINGS, COUNTS], -1),
    ],
)
def test_every_form_of_the_data_gives_one_result(y):
    assert PF.log_likelihood(y, seed=0) == pytest.approx(
        PF.log_likelihood(Y, seed=0).item(), abs=1e-4
    )


@pytest.mark.parametrize("compile", [False, True])
def test_rows_go_by_name_online(compile):
    pf = BootstrapFilter(switching(), 50, compile=compile)
    totals = []
    for rows in (
        torch.stack([READINGS, COUNTS], -1),
        FRAME.to_dict("records"),
        [row for _, row in FRAME.iterrows()],
        FRAME.itertuples(index=False),
    ):
        live = pf.online(seed=0)
        for row in rows:
            live.update(row)
        totals.append(live.log_likelihood.item())
    assert totals == pytest.approx(totals[:1] * 4, abs=1e-4)


@pytest.mark.parametrize("wrap", [dict, pd.DataFrame])
def test_names_that_do_not_match_are_listed(wrap):
    with pytest.raises(ValueError, match=r"\['count', 'price'\].*\['reading', 'count'\]"):
        PF.run(wrap({"count": [1.0], "price": [2.0]}))
    with pytest.raises(ValueError, match=r"No site reads \['price'\]"):
        PF.run(wrap({"count": [1.0], "price": [2.0], "reading": [0.0]}))
    with pytest.raises(ValueError, match=r"Nothing in y is for \['reading'\]"):
        PF.run(wrap({"count": [1.0]}))


def test_bad_entries_are_refused():
    y = MIXED.simulate(3)[1]
    pf = BootstrapFilter(MIXED, 5)
    with pytest.raises(ValueError, match="one length"):
        pf.run(y | {"label": [0, 1]})
    with pytest.raises(ValueError, match="event shape of its site"):
        pf.run(y | {"position": torch.zeros(3, 4)})
    with pytest.raises(ValueError, match="'label' is over whole numbers"):
        pf.run(y | {"label": [0, 1, 0.5]})
    with pytest.raises(ValueError, match=r"y\['shares'\] is partly missing at step 1"):
        pf.run(y | {"shares": [[0.5, 0.5], [NAN, 0.5], [0.5, 0.5]]})
    with pytest.raises(TypeError, match="likelihood returns one distribution"):
        BootstrapFilter(model_with(), 5).run(Y)


def test_each_part_has_its_own_shape_dtype_and_missing_values():
    y = MIXED.simulate(3, seed=0)[1]
    assert y["label"].dtype == torch.int64 and y["position"].shape == (3, 2)
    still = model_with(
        initial=lambda: torch.tensor(0.5), transition=lambda x, step: x, likelihood=mixed
    )
    distributions = mixed(torch.tensor(0.5), None)
    total = distributions["position"].log_prob(y["position"][1:]).sum()
    total += dist.Normal(0.5, 1.0).log_prob(y["position"][0, 0])
    total += distributions["label"].log_prob(y["label"][:2]).sum()
    y["position"][0, 1] = NAN
    y["label"] = [*y["label"][:2].tolist(), None]
    pf = BootstrapFilter(still, 3)
    assert torch.allclose(pf.log_likelihood(y).float(), total)
    columns = {f"{k}[{i}]": y[k][:, i].numpy() for k in ("shares", "position") for i in (1, 0)}
    frame = pd.DataFrame(columns | {"label": y["label"]})
    assert pf.log_likelihood(frame).item() == pytest.approx(total.item(), abs=1e-4)


def test_a_proposal_takes_y_by_name_or_concatenated():
    def run(read):
        def proposal(x, y, step):
            pyro.sample("level", dist.Normal(read(y), 1.0))

        return GuidedFilter(switching(proposal=proposal), 20).log_likelihood(Y, seed=0)

    assert run(lambda y: y["reading"]) == run(lambda y: y[..., 0])


def test_a_site_beside_a_returned_distribution_is_observed_if_y_names_it():
    def likelihood(x, step):
        pyro.sample("count", dist.Poisson(1 + 1.5 * x["regime"]))
        return dist.Normal(x["level"], 0.8)

    pf = BootstrapFilter(switching(likelihood=likelihood), 50)
    assert torch.allclose(pf.log_likelihood(Y, seed=0), PF.log_likelihood(Y, seed=0))
    assert pf.log_likelihood(READINGS).shape == ()


def test_forecasts_and_plots_go_by_name():
    result = PF.run(FRAME)
    future = PF.forecast(result.state, 3, num_samples=4000)
    assert_mean(future.observations["count"].T - 1.5 * future.states["regime"].T, 1.0)
    assert "observation.mean.reading" in future.to_frame()
    assert plot.forecast(future, component="count").lines
    for y in (Y, FRAME):
        lines = plot.estimates(result, y, component="level").lines
        assert {"reading", "count"} < {line.get_label() for line in lines}


def test_checks_of_fit_go_by_name():
    y = switching().simulate(4, 500)[1]
    levels = diagnostics.predictive_quantiles(PF, y)
    for name in Y:
        assert_mean(levels[name].T, 0.5)


def test_a_fit_and_its_forecast_go_by_name():
    def build(given):
        return BootstrapFilter(switching(**given), 20)

    priors = {"pull": dist.Uniform(0.0, 1.0)}
    posterior = learning.smc2(priors, build, FRAME, num_samples=30)
    assert set(learning.forecast(posterior, build, Y, 2, num_samples=5).observations) == set(Y)
    assert learning.smooth(posterior, build, Y, num_paths=4).paths["level"].shape == (5, 4)
    assert (
        0
        < learning.iterated_filtering(priors, build, copies(Y, 2), num_iterations=2).best["pull"]
        < 1
    )
