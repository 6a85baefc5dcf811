"""The columns of backtests, replicated series, imputed gaps and scenarios.

A forecast ignores factors, so these take only rows that have none.
"""

from functools import cache

import torch

from tests.conformance.base import STEPS, Plain
from tests.conformance.cell import Column, Estimate, Filter
from tests.conformance.columns_filters import COPIES, bias, future_inputs, likelihood
from tests.conformance.columns_fits import PRIORS, at_theta
from tests.conformance.exact import Answers
from tests.conformance.rows_times import PreviousReading
from tests.conformance.rows_weights import Inputs
from torchsmc import diagnostics, learning
from torchsmc.pyro.values import with_readings
from torchsmc.tensors.pytree import tree_map


@cache
def without(row, *steps):
    """Return the exact answers with the readings of these steps left out."""
    return Answers(row, powers=tuple(int(t not in steps) for t in range(STEPS + 1)))


def _two_steps_ahead(row, quantity):
    """Return the exact log score of the last reading, two steps ahead. A gap has 0."""
    return getattr(without(row, 3), quantity) - getattr(without(row, 3, 4), quantity)


def backtest(cell):
    pf, options = cell.filter(cell.theta(COPIES)), {"start": 3, "horizons": 2, "num_samples": 32}
    scores = diagnostics.backtest(pf, cell.y, inputs=cell.inputs, **options).log_score
    return [
        likelihood(
            scores[0, 0].nan_to_num(), _two_steps_ahead(cell.row, "log_likelihood"), bias(cell)
        )
    ]


def learnt_backtest(cell):
    """One run has no replicates. Its error is taken as that of 500 exact draws."""
    options = {"start": 3, "horizons": 2, "num_samples": 2000, "inputs": cell.inputs}
    score = learning.backtest(PRIORS, cell.build, cell.y, **options).log_score
    miss = score[0, 0].nan_to_num() - _two_steps_ahead(cell.row, "log_evidence")
    return [Estimate("log-likelihood", miss, torch.tensor(500**-0.5))]


def one_step_ahead(cell):
    pf = cell.filter(cell.theta(COPIES))
    states = diagnostics.one_step_ahead(pf, cell.y, num_samples=32, inputs=cell.inputs).states
    last = cell.read(states)[-1].double().mean(0)
    return [Estimate.of("forecast", last, without(cell.row, 4).filtered[-1], bias(cell))]


def _filter_again(cell, series, exact):
    """Filter drawn series. The mean of the last estimates is the mean that the draws imply."""
    series = with_readings(cell.y, series) if cell.row.has_times else series
    result = cell.filter(cell.theta(COPIES)).run(series, inputs=cell.inputs)
    return [Estimate.of("forecast", cell.read(result.mean)[-1], exact.filtered[-1], bias(cell))]


def posterior_predictive(cell):
    options = {"num_samples": COPIES, "inputs": cell.inputs}
    series = learning.posterior_predictive(at_theta(), cell.build, cell.y, **options)
    by_step = tree_map(lambda x: x.transpose(0, 1), series)
    return _filter_again(cell, by_step, without(cell.row, *range(STEPS)))


def imputed(cell):
    result = cell.call("smooth", cell.theta(COPIES), num_paths=1, method="genealogy", impute=True)
    return _filter_again(cell, tree_map(lambda x: x[:, 0], result.observations), cell.exact)


def arviz_groups(cell):
    draws = {"theta": cell.theta(COPIES).view(2, -1)}
    chains = learning.Chains(samples=draws, acceptance_rate=torch.ones(2))
    data = chains.to_arviz(cell.build, cell.y, inputs=cell.inputs)
    (by_step,) = data.log_likelihood.data_vars.values()
    if "observation" in by_step.dims:  # The series have different gaps or lengths.
        series = [name for name in by_step.coords if name.startswith(("series_dim", "unit"))]
        by_step = by_step.set_index(
            observation=["row" if "row" in by_step.coords else "time", *series]
        )
        by_step = by_step.unstack(fill_value=0.0)
    totals = torch.tensor(by_step.values).flatten(0, 1).sum(1)
    return [likelihood(totals, cell.exact.log_likelihood)]


def scenarios(cell):
    """The second scenario is the row's own."""
    plans = future_inputs(cell)
    padding = [1] * len(cell.row.series_shape)
    plans["push"] = (plans["push"] + cell.placed(torch.tensor([1.0, 0.0]))).view(1, 2, *padding)
    options = {"inputs": cell.inputs, "future_inputs": plans, "num_samples": 2000}
    states = learning.forecast(at_theta(), cell.build, cell.y, 1, **options).states
    return [Estimate.of("forecast", cell.read(states)[0, :, 1], cell.exact.forecast, bias(cell))]


def _column(name, measure, size=128, cost=2, takes=lambda row: True, methods=None):
    def is_taken(row):
        is_solved = not issubclass(row, PreviousReading)  # The solver cannot redraw its readings.
        return row.log_factor is Plain.log_factor and is_solved and takes(row)

    return Column(name, measure, Filter(size=size), methods or (name,), takes=is_taken, cost=cost)


CHECKS = [
    _column("diagnostics.backtest", backtest),
    _column("diagnostics.one_step_ahead", one_step_ahead),
    _column("learning.backtest", learnt_backtest, 32, 10, lambda row: not row.series_shape),
    _column("learning.posterior_predictive", posterior_predictive),
    _column("smooth,impute", imputed, methods=("smooth(method='genealogy')",)),
    _column("to_arviz", arviz_groups),
    _column(
        "learning.forecast,scenarios", scenarios, 96, takes=lambda row: row.push is Inputs.push
    ),
]
