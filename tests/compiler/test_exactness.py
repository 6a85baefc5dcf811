"""Lowered operations have eager's errors, dtypes and exact integer results."""

import math

import pytest
import torch
from torch import linalg
from torch.nn import functional

from tests.compiler.run_on_cpu import natively
from torchsmc.compiler.errors import BetterInPyTorch, Unsupported
from torchsmc.compiler.ir import cost_model, lowering

NAN, INF = math.nan, math.inf
SMALL = [torch.uint8, torch.int8, torch.int16, torch.int32]
FLOATS = [torch.float32, torch.float64]
TABLE = torch.arange(20.0)


def pair(a, b):
    return torch.stack(torch.broadcast_tensors(a, b), -1)


def diagonal(x):
    return pair(x.abs() + 1, x).diag_embed()


def assert_equal(function, *args, **options):
    found = natively(function, *args, **options)
    torch.testing.assert_close(found, function(*args), rtol=0, atol=0, equal_nan=True)


def error_of(call):
    try:
        call()
    except (RuntimeError, IndexError) as error:
        return type(error)
    return None


FALLIBLE = {
    "bernoulli": torch.bernoulli,
    "bernoulli_": lambda x: torch.empty_like(x, dtype=torch.bool).bernoulli_(x.double()),
    "poisson": lambda x: torch.poisson(x.clamp(max=9)),
    "normal": lambda x: torch.normal(0.0, x),
    "gamma": torch._standard_gamma,
    "multinomial": lambda x: torch.multinomial(pair(x, 0 * x), 3, True)[:, 0],
    "no replacement": lambda x: torch.multinomial(pair(x, 0 * x), 2)[:, 1],
    "floor division": lambda x: 7 // (x > 0).long(),
    "division": lambda x: torch.div(7, (x > 0).int(), rounding_mode="trunc"),
    "remainder": lambda x: 7 % (x > 0).long(),
    "float division": lambda x: 7 // x + 7 % x,
    "cast": lambda x: x.long(),
    "index": lambda x: TABLE[30 * (x < 0)],
    "gather": lambda x: pair(x, x).gather(1, -(x < 0).long()[:, None])[:, 0],
    "cholesky": lambda x: linalg.cholesky_ex(diagonal(x.nan_to_num()), check_errors=True).L[
        :, 0, 0
    ],
    "inverse": lambda x: linalg.inv_ex(diagonal(x.nan_to_num()), check_errors=True)[0][:, 0, 0],
    "plain cholesky": lambda x: linalg.cholesky(diagonal(x.nan_to_num()))[:, 0, 0],
    "plain inverse": lambda x: linalg.inv(diagonal(x.nan_to_num()))[:, 0, 0],
    "plain solve": lambda x: linalg.solve(diagonal(x.nan_to_num()), pair(x, x)[..., None])[:, 0, 0],
    "an unused draw": lambda x: (torch.bernoulli(x), x)[1],
    "cholesky_inverse": lambda x: torch.cholesky_inverse(diagonal(x))[:, 0, 0],
    "an unused entry": lambda x: torch.poisson(pair(torch.ones_like(x), x.clamp(max=9)))[:, 0],
    "an unused sample": lambda x: torch.bernoulli(torch.stack([(x > 0).float(), x]))[0],
}


@pytest.mark.parametrize("name", FALLIBLE)
def test_it_raises_where_eager_does_even_if_the_result_is_dropped(name):
    def function(x):
        return torch.where(x == 99, FALLIBLE[name](x).bool(), False)

    for odd in (0.5, 0.0, 1.0, -1e-6, 1.5, NAN, INF):
        x = torch.full((300,), 0.5)
        x[277] = odd
        assert error_of(lambda x=x: natively(function, x)) is error_of(lambda x=x: function(x)), odd


def test_labels_with_no_weight_are_drawn_last():
    weights = torch.tensor([0.0, 2.0, 0.0, 1.0]).expand(500, 4)
    labels = natively(lambda x: torch.multinomial(x, 4), weights)
    assert (labels[:, :2].sort().values == torch.tensor([1, 3])).all()
    assert (labels[:, 2:].sort().values == torch.tensor([0, 2])).all()


@pytest.mark.parametrize("upper", [False, True])
def test_cholesky_says_where_it_failed(upper):
    a = torch.randn(500, 3, 3, dtype=torch.float64) + 1.5 * torch.eye(3)

    def function(a):
        factor, info = linalg.cholesky_ex(a, upper=upper)
        return torch.cat([info[:, None], (factor * (info == 0)[:, None, None]).flatten(1)], 1)

    assert set(function(a)[:, 0].tolist()) == {0, 1, 2, 3}
    torch.testing.assert_close(natively(function, a), function(a))


@pytest.mark.parametrize(
    "function",
    [
        lambda a: linalg.inv_ex(a).info,
        lambda a: linalg.solve_ex(a, a[..., :1]).info,
        lambda a: linalg.solve_ex(a.mT, a[..., :1, :], left=False).info,
    ],
)
def test_a_singular_matrix_is_reported(function):
    a = torch.cartesian_prod(*[torch.tensor([0.0, 1, 2, -4])] * 4).view(-1, 2, 2)
    assert set(function(a).tolist()) == {0, 1, 2}
    assert_equal(function, a)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: torch.cat(torch.native_layer_norm(x, (3,), None, None, 1e-5), 1),
        lambda x: torch.cat(torch.ops.aten.log_sigmoid_forward(x), 1),
    ],
)
def test_second_results_are_right(function):
    x = torch.randn(50, 3)
    torch.testing.assert_close(natively(function, x), function(x), atol=1e-4, rtol=1e-4)


def test_a_second_result_that_cannot_be_lowered_is_refused():
    with pytest.raises(Unsupported, match="pivots"):
        natively(lambda a: torch.ops.aten._linalg_det(a)[2], torch.randn(5, 2, 2))


@pytest.mark.parametrize("dtype", [*SMALL, torch.int64])
def test_integer_arithmetic_is_exact(dtype):
    most = 2**26 if dtype == torch.int64 else 2**31
    a, b = torch.randint(-most, most, (2, 2000)).to(dtype)
    edges = torch.tensor([0, 1, -1, 2, -3, 127, -128, 255, most - 1, -most]).to(dtype)
    a, b = (torch.cat(x) for x in zip((a, b), torch.cartesian_prod(edges, edges).T, strict=True))

    def function(a, b):
        c = torch.where((b == 0) | (b == -1), 3, b).to(dtype)
        sums = [a + b, a - b, 3 - a, a.add(b, alpha=3), -a, a.abs(), a * b, a.addcmul(a, b), a**1]
        ratios = [a // c, a % c, a.fmod(c), a.div(c, rounding_mode="trunc"), (a % 9) ** (b % 9)]
        both = pair(a, b)
        along = [both.sum(1), both.sum(1, dtype=dtype), both.cumsum(1, dtype=torch.int8)[:, 1]]
        casts = [a.to(other) for other in SMALL]
        return torch.stack([x.long() for x in sums + ratios + along + casts], 1)

    assert_equal(function, a, b)


def test_negative_powers_of_integers():
    base, power = torch.cartesian_prod(torch.arange(-3, 4), torch.arange(-3, 4)).T
    assert_equal(torch.pow, base, power)


@pytest.mark.parametrize(
    "function",
    [
        lambda k: k * k,
        lambda k: k**3 % 7,
        lambda k: pair(k, k).prod(1),
        lambda k: (pair(k, -k)[:, None] @ pair(k, k + 1)[..., None])[:, 0, 0],
        lambda k: (k + 2**52) + 2**52 - 2**20,
    ],
)
def test_an_integer_that_float64_would_round_is_reported(function):
    assert_equal(function, -torch.arange(1, 50))
    with pytest.raises(OverflowError, match="2\\^53"):
        natively(function, torch.tensor([-1, -2, 2**27 + 1]))


KNOTS = torch.tensor([0.1, 0.3, 0.6, 2.0**24])
TENTH = torch.tensor(0.1, dtype=torch.float64)


@pytest.mark.parametrize(
    "function",
    [
        lambda x, k: pair(x > TENTH, x.double() > TENTH),
        lambda x, k: pair(k == x, k.double() == x),
        lambda x, k: pair(torch.bucketize(x, KNOTS), torch.bucketize(x.double(), KNOTS)),
        lambda x, k: torch.bucketize(k, KNOTS) + torch.bucketize(x, KNOTS.double(), right=True),
        lambda x, k: torch.stack([k, x]).double()[0],
        lambda x, k: torch.where(x > 0.2, k, x).double() + x.clamp(max=TENTH),
        lambda x, k: x.clone().add_(k.double() + 0.5),
        lambda x, k: x.clone().lt_(x.double() + 1e-12),
        lambda x, k: pair(x, 9 * x).sum(1, dtype=torch.int64),
        lambda x, k: functional.pad(k[:, None], (1, 0), value=2.7),
        lambda x, k: 1 / (k * -1 * 0) + 1 / (-x).long(),
        lambda x, k: (k.float() * 0.1 + -1 > 0) + (k.float() * 0.7 + -7).floor(),
        lambda x, k: x.lerp(x + 7.3, torch.ones_like(x)),
    ],
)
def test_it_is_computed_in_the_dtype_that_eager_uses(function):
    x = torch.tensor([0.1, 0.3, 0.6, 0.7, 2.0**24])
    assert_equal(function, x, torch.tensor([0, 10, 3, -2, 2**24 + 1]))


@pytest.mark.parametrize("dtype", FLOATS)
@pytest.mark.parametrize(
    "function",
    [
        lambda x: x.exp().log(),
        lambda x: x * functional.pad(x[:, None], (1, 0))[:, 0],
        lambda x: functional.pad(x[:, None], (1, 0))[:, 0] / x,
        lambda x: 1 / -functional.pad(x[:, None], (1, 0))[:, 0],
        lambda x: (pair(x, x).diag_embed() @ pair(x, x.sin())[..., None])[..., 0],
        lambda x: pair(x, x).log_softmax(1),
    ],
)
def test_no_shortcut_hides_an_overflow_or_a_nan(function, dtype):
    x = torch.tensor([1, 0, 88, 89, -80, -105, 709, 710, -746, 1e20, INF, -INF, NAN], dtype=dtype)
    torch.testing.assert_close(natively(function, x), function(x), equal_nan=True)


@pytest.mark.parametrize("dtype", FLOATS)
def test_integer_results_are_exact(dtype):
    reach = int(math.log10(torch.finfo(dtype).max)) - 1
    tens = torch.tensor([float(f"1e{k}") for k in range(-reach, reach)], dtype=dtype)
    assert_equal(torch.log10, tens)
    whole = torch.arange(-3 * reach, 3 * reach, dtype=dtype)
    assert_equal(torch.exp2, whole)
    assert_equal(torch.log2, whole.exp2())
    assert_equal(lambda x: x.sqrt() + x**0.5, whole * whole)
    assert_equal(lambda x: x.log2().floor(), 2 ** torch.arange(2, 50, dtype=dtype) - 1)
    roots = torch.arange(1, 99, dtype=dtype)
    assert_equal(lambda x: (x**0.25).floor(), roots**4)
    assert_equal(lambda x: (x**1.5).floor(), roots**2)
    assert_equal(lambda x: (x ** (1 / 3)).floor(), roots[:4] ** 3)
    assert_equal(lambda x: x.round(decimals=-5), 1e5 * whole[reach * 3 :][:99] + 7)


def test_a_long_step_is_refused_before_it_is_lowered(monkeypatch):
    def function(x):
        for _ in range(cost_model.MAX_TERMS // 1000):
            x = x.sin()
        return x

    monkeypatch.setattr(lowering, "Scalarizer", None)
    with pytest.raises(Unsupported, match=f"about .* limit is {cost_model.MAX_TERMS:,}") as caught:
        natively(function, torch.zeros(2, 1000))
    assert not isinstance(caught.value, BetterInPyTorch)


def test_a_step_may_be_deeper_than_the_stack():
    def function(x):
        for _ in range(1500):
            x = x + 1
        return x

    assert_equal(function, torch.arange(9.0))
