"""Compiled against eager, on generated models: exactly, or in distribution if there is noise.

`TORCHSMC_CASES=500` tries that many models of each kind. Gradients are tried through Inductor too,
whose builds take a minute each. So only the first `TORCHSMC_BUILDS` of them, none by default, are
built, and the others replay the rewritten graph.
"""

import os

import pytest
import torch

import torchsmc
from tests import exact
from tests.compiler.generated import Case
from torchsmc.tensors.pytree import leaves

FIRST = 10_000 * int(os.environ.get("TORCHSMC_TEST_SEED", "0"))
SEEDS = range(FIRST, FIRST + int(os.environ.get("TORCHSMC_CASES", "10")))
BUILT = SEEDS[: int(os.environ.get("TORCHSMC_BUILDS", "0"))]
COPIES = 600

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::torchsmc.DegeneracyWarning")


@pytest.fixture(params=SEEDS)
def seed(request):
    if request.param not in BUILT:
        request.getfixturevalue("replayed")
    return request.param


@pytest.fixture(params=[True, "inductor"])
def compile(request):
    return request.param


def both(case, work, model, *size, kind=torchsmc.BootstrapFilter, compile=True, **options):
    print(case.source)
    return [work(kind(model, *size, compile=c, **options)) for c in (False, compile)]


def close(found, expected):
    tolerance = 1e-3 if expected.dtype == torch.float32 else 1e-9
    return torch.isclose(found, expected, tolerance, tolerance)


def assert_same_distribution(found, expected):
    scale = expected.std(0) * 3 + 1e-3
    first, second = (((x - expected.mean(0)) / scale).tanh() for x in (found, expected))
    exact.assert_mean(first - second, 0.0, bias=2e-3)
    exact.assert_mean(first**2 - second**2, 0.0, bias=2e-3)


def with_gradient(case, a):
    def work(pf):
        y = exact.repeated(case.y, len(a))
        total = pf.log_likelihood(y, inputs=case.inputs, gradient="pathwise")
        return torch.stack([total.to(a), *torch.autograd.grad(total.sum(), a)], -1).detach()

    return work


@pytest.mark.slow
def test_values_with_no_noise(seed):
    case = Case(seed, noisy=False)
    batch = case.pick([(), (3,), (2, 2)])
    model = case.model(0.5 + torch.rand(batch, dtype=case.dtype), spread=True)
    start = torchsmc.BootstrapFilter(model, 300).init(case.y[0], inputs=case.inputs[0])

    def work(pf):
        return pf.run(case.y[1:], inputs=case.inputs[1:], state=start, history=True)

    expected, found = both(case, work, model, 300, ess_threshold=0)
    pairs = zip(leaves(found.particles), leaves(expected.particles), strict=True)
    # Rounding may take an occasional particle across a discontinuity.
    assert all(close(*pair).double().mean() > 0.99 for pair in pairs)
    assert close(found.log_weights, expected.log_weights).double().mean() > 0.99
    assert close(found.log_likelihood.float(), expected.log_likelihood.float()).all()
    pairs = zip(leaves(found.mean), leaves(expected.mean), strict=True)
    assert all(torch.allclose(*pair, atol=0.02) for pair in pairs)


@pytest.mark.slow
def test_an_invalid_operation_fails_as_eagerly(seed):
    step = 2 + seed % 3
    case = Case(seed, noisy=False, fails_at=step)
    model = case.model(0.5 + torch.rand(case.pick([(), (3,)]), dtype=case.dtype), spread=True)

    def work(pf):
        before = pf.run(case.y[:step], inputs=case.inputs[:step])
        with pytest.raises((RuntimeError, IndexError)) as caught:
            pf.run(case.y[step : step + 1], inputs=case.inputs[step : step + 1], state=before.state)
        with pytest.raises(caught.type):
            pf.run(case.y, inputs=case.inputs)
        return caught.type

    expected, found = both(case, work, model, 50)
    assert issubclass(found, expected)


@pytest.mark.slow
def test_gradients_with_no_noise(seed, compile):
    case = Case(seed, noisy=False)
    a = torch.linspace(0.53, 1.41, 40, dtype=case.dtype, requires_grad=True)
    expected, found = both(
        case, with_gradient(case, a), case.model(a, spread=False), 4, compile=compile
    )
    assert close(found, expected).all(-1).sum() >= 39


def noisy_options(case):
    return {
        "kind": case.pick([torchsmc.BootstrapFilter] * 2 + [torchsmc.AuxiliaryFilter]),
        "resampler": case.pick(exact.RESAMPLERS),
        "ess_threshold": case.pick([1.0, 0.9]),
    }


@pytest.mark.slow
def test_values_in_distribution(seed):
    case = Case(seed, noisy=True)

    def work(pf):
        result = pf.run(exact.repeated(case.y, COPIES), inputs=case.inputs)
        parts = [*leaves(result.mean), *leaves(result.variance), result.ess]
        columns = [x[-1].reshape(COPIES, -1) for x in parts] + [result.log_likelihood[:, None]]
        return torch.cat(columns, 1)

    model = case.model(torch.tensor(0.8, dtype=case.dtype), spread=True)
    expected, found = both(case, work, model, 9, **noisy_options(case))
    assert_same_distribution(found, expected)


@pytest.mark.slow
def test_gradients_in_distribution(seed, compile):
    case = Case(seed, noisy=True)
    a = torch.full((COPIES,), 0.8, dtype=case.dtype, requires_grad=True)
    model = case.model(a, spread=True)
    expected, found = both(
        case, with_gradient(case, a), model, 9, compile=compile, **noisy_options(case)
    )
    assert_same_distribution(found, expected)
