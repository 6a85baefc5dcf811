"""The table has a column for every public method, and its exact answers can catch a fault."""

import inspect
from typing import get_args

import pytest
import torch

import torchsmc
from tests.conformance.base import PUSH, READINGS, STEPS, THETA, Plain
from tests.conformance.cell import RESOLUTION
from tests.conformance.exact import Answers, answers
from tests.conformance.table import COLUMNS, ROWS
from torchsmc.gradients.estimators import Gradient
from torchsmc.model.properties import DECLARED
from torchsmc.resampling.names import _BY_NAME
from torchsmc.smoothing.paths import _BACKWARD_STEPS

TESTED = {name for column in COLUMNS for name in (column.filter.kind, *column.methods)}


def public_methods(package):
    """Return the functions of a package, and its classes that are not records of results."""
    exported = {name: getattr(package, name) for name in package.__all__}
    return [name for name, x in exported.items() if not hasattr(x, "__dataclass_fields__")]


def test_every_filter_has_a_column():
    exported = [getattr(torchsmc, name) for name in torchsmc.__all__]
    filters = {x for x in exported if inspect.isclass(x) and issubclass(x, torchsmc.ParticleFilter)}
    assert {x.__name__ for x in filters - {torchsmc.ParticleFilter}} <= TESTED


def test_every_method_of_a_filter_has_a_column():
    methods = {name for name in vars(torchsmc.ParticleFilter) if name[0] != "_"}
    assert methods - {"recipe", "explain"} <= TESTED


@pytest.mark.parametrize("package", ["smoothing", "learning", "pyro"])
def test_every_exported_method_has_a_column(package):
    for name in public_methods(getattr(torchsmc, package)):
        is_ambiguous = package == "pyro" or hasattr(torchsmc.ParticleFilter, name)
        assert f"{package}.{name}" in TESTED or (name in TESTED and not is_ambiguous), name


def test_all_declared_needs_have_a_column():
    assert torchsmc.pyro.__all__  # Importing the plug-in declares its needs.
    assert DECLARED.keys() <= TESTED


def test_every_choice_has_a_column():
    assert {f"gradient='{kind}'" for kind in get_args(Gradient)} <= TESTED
    assert {f"smooth(method='{method}')" for method in _BACKWARD_STEPS} <= TESTED
    resamplers = [dict(column.filter.options).get("resampler") for column in COLUMNS]
    assert all(name in resamplers for name in _BY_NAME)


def test_grid_agrees_with_a_dense_gaussian_computation():
    def solve(theta):
        steps = torch.arange(STEPS, dtype=torch.float64)
        spread = torch.linalg.inv(torch.eye(STEPS) - 0.6 * torch.eye(STEPS).roll(1, 0).tril())
        mean = spread.double() @ torch.where(steps == 0, 0.2, theta + PUSH[:STEPS])
        root = spread.double() * torch.where(steps == 0, 0.8, 0.6 * (0.2 * theta).exp())
        states = root @ root.T
        readings = states + torch.diag((0.9 + 0.05 * steps) ** 2)
        surprise = READINGS[:, 0] - mean - 0.3 * theta
        law = torch.distributions.MultivariateNormal(0 * mean, readings)
        return law.log_prob(surprise), mean + states @ torch.linalg.solve(readings, surprise)

    theta = torch.full((1,), THETA, dtype=torch.float64, requires_grad=True)
    log_likelihood, smoothed = solve(theta)
    (gradient,) = torch.autograd.grad(log_likelihood, theta)
    exact = answers(Plain)
    found = [exact.log_likelihood, exact.gradient, *exact.smoothed, exact.filtered[-1]]
    expected = [log_likelihood, gradient[0], *smoothed, smoothed[-1]]
    torch.testing.assert_close(torch.stack(found), torch.stack(expected), atol=1e-3, rtol=0)


def moves(row, powers, quantity):
    changed = Answers(row, powers=powers)
    return (getattr(changed, quantity) - getattr(answers(row), quantity)).nan_to_num().abs().max()


@pytest.mark.slow
@pytest.mark.parametrize("power", [0, 2])
@pytest.mark.parametrize("row", ROWS, ids=lambda row: row.__name__)
def test_dropped_or_doubled_readings_exceed_the_tolerances(row, power):
    powers = (*[power] * STEPS, 1)
    assert moves(row, powers, "log_likelihood") > RESOLUTION["log-likelihood"]
    assert moves(row, powers, "filtered") > RESOLUTION["filtered means"]
    assert moves(row, powers, "smoothed") > RESOLUTION["smoothed means"]


@pytest.mark.parametrize(
    "row", [x for x in ROWS if x.log_factor is not Plain.log_factor], ids=lambda row: row.__name__
)
def test_dropped_factors_exceed_the_tolerances(row):
    powers = (*[1] * STEPS, 0)
    assert moves(row, powers, "log_likelihood") > RESOLUTION["log-likelihood"]
    assert moves(row, powers, "smoothed") > RESOLUTION["smoothed means"]
    assert moves(row, powers, "gradient") > RESOLUTION["gradient"]
    assert moves(row, powers, "posterior_mean") > RESOLUTION["parameter"]
