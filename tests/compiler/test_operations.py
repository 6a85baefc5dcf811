"""Each operation of the CPU back end against PyTorch's own, at ordinary values and at edges."""

import itertools
import math

import pytest
import torch
from torch.nn import functional

from tests.compiler.run_on_cpu import natively
from torchsmc.compiler.errors import BetterInPyTorch, Unsupported

DTYPES = [torch.float32, torch.float64]
EDGES = [0.0, -0.0, 1.0, -1.0, 2.0, 0.5, -2.5, 3.0, 1e-30, 60.0, -60.0, 1e6, math.inf, -math.inf]


def ulps(found, exact):
    rounded = exact.to(found.dtype)
    unit = rounded.abs().nextafter(torch.full_like(rounded, math.inf)) - rounded.abs()
    same = (found == rounded) | (found.isnan() & rounded.isnan())
    return ((found.double() - exact).abs() / unit).where(~same, 0.0).nan_to_num(math.inf).max()


def every_size(dtype, count=200_000):
    """From the subnormals to the largest, of both signs, with most of them moderate."""
    bits = torch.randint(256, (count * dtype.itemsize,), dtype=torch.uint8).view(dtype)
    near = [torch.randn(count, dtype=dtype) * scale + 1 for scale in (0.01, 1, 40, 400)]
    return torch.cat([bits, *near, torch.tensor([*EDGES, math.nan], dtype=dtype)])


@pytest.mark.slow
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(
    ("name", "most"),
    [("exp", 2), ("log", 2), ("expm1", 3), ("log1p", 3), ("sin", 3), ("cos", 3), ("tanh", 5)],
)
def test_error_in_ulps(name, most, dtype):
    x, function = every_size(dtype), getattr(torch, name)
    assert ulps(natively(function, x), function(x.double())) <= most


@pytest.mark.parametrize("dtype", DTYPES)
def test_angles_in_ulps(dtype):
    y, x = every_size(dtype), every_size(dtype).roll(1234)
    assert ulps(natively(torch.atan2, y, x), torch.atan2(y.double(), x.double())) <= 4


UNARY = (
    "abs neg sqrt rsqrt reciprocal floor ceil trunc round frac sign signbit exp2 log2 log10 tan "
    "atan asin acos sinh cosh asinh acosh atanh erf erfc erfinv lgamma digamma sigmoid logit relu "
    "isnan isinf isposinf isneginf isfinite logical_not nan_to_num deg2rad square"
)
BINARY = (
    "add sub mul div pow remainder fmod floor_divide hypot atan2 maximum minimum fmax fmin lt le "
    "gt ge eq ne copysign logaddexp xlogy logical_and logical_or logical_xor"
)
ACTIVATIONS = "softplus logsigmoid elu selu celu hardsigmoid leaky_relu hardtanh relu6 softsign"


def assert_same(found, expected):
    tolerance = 1e-11 if expected.dtype == torch.float64 else 2e-5
    torch.testing.assert_close(found, expected, rtol=tolerance, atol=tolerance, equal_nan=True)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(
    "function",
    [
        *(getattr(torch, name) for name in UNARY.split()),
        *(getattr(functional, name) for name in ACTIVATIONS.split()),
        *(torch.special.ndtri, torch.special.ndtr, torch.special.entr),
        *(torch.special.log_ndtr, torch.special.i0e, torch.special.i1e, torch.special.i0),
        *(torch.special.i1, functional.hardshrink, functional.softshrink),
    ],
    ids=lambda function: function.__name__,
)
def test_one_operand(function, dtype):
    x = torch.cat([torch.tensor([*EDGES, math.nan]), torch.linspace(-6.01, 6.01, 300)]).to(dtype)
    assert_same(natively(function, x), function(x))


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("name", BINARY.split())
def test_two_operands(name, dtype):
    pairs = torch.tensor([*itertools.product([*EDGES, math.nan], repeat=2)])
    x, y = torch.cat([pairs, 3 * torch.randn(300, 2)]).to(dtype).unbind(1)
    if name == "hypot":  # In C an infinity outranks a NaN. Here the NaN is kept.
        x, y = (v.where(~v.isnan(), 1.0) for v in (x, y))
    function = getattr(torch, name)
    assert_same(natively(function, x, y), function(x, y))


def test_integer_powers_are_exact():
    base, power = torch.cartesian_prod(torch.arange(-9, 10), torch.arange(8)).unbind(1)
    for dtype in (torch.int64, *DTYPES):
        assert natively(torch.pow, base.to(dtype), power.to(dtype)).equal((base**power).to(dtype))


TABLE, CUBE = torch.randn(40, 3).double(), torch.randn(4, 5, 3).double()
EDGES_OF_BINS = torch.tensor([-1.0, 0.0, 0.7]).double()


def spd(x):
    return x[..., :, None] * x[..., None, :] + torch.eye(3)


def labels(x, count):
    return (x[..., 0].abs() * 17).long() % count


def written(x):
    out = x.clone()
    out[..., [0, 2]] = x[..., 1:]
    out[out > 1] = 0.5
    return out.index_fill(-1, torch.tensor([1]), 2.0) + out


def reshaped_in_place(x):
    column = (2 * x)[..., None].squeeze_(-1)
    turned = (x[..., None] * TABLE[0]).transpose_(-1, -2)
    turned[..., 0, 1] += 1
    return column + turned.sum(-1) + x.exp().unsqueeze_(1)[:, 0]


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x.var(-1) + x.std(-1, correction=0) + x.prod(-1) + x.norm(1, -1) + x.nansum(-1),
        lambda x: x.argmax(-1) + 3 * x.min(-1).indices + (x > 0).any(-1) + (x > 0).all(-1),
        lambda x: x.logcumsumexp(-1) + x.cumprod(-1) + x.log_softmax(-1) + x.argsort(-1, True),
        lambda x: x.topk(2).values + functional.pad(x, (1, 0), value=0.3)[..., :2],
        lambda x: functional.layer_norm(x, (3,), TABLE[0], TABLE[1]) + functional.gelu(x),
        lambda x: functional.silu(x) + functional.mish(x) + functional.normalize(x, dim=-1),
        lambda x: torch.linalg.cholesky(spd(x)) + torch.linalg.inv(spd(x).flip(-1)),
        lambda x: torch.linalg.solve(spd(x).flip(-1), x) + torch.linalg.cross(x, x.flip(-1)),
        lambda x: (
            torch.linalg.solve(TABLE[:3], x.mT).mT + torch.linalg.solve(spd(x), TABLE[:3])[:, 0]
        ),
        lambda x: torch.cholesky_solve(spd(x.sin()), torch.linalg.cholesky(spd(x))),
        lambda x: torch.linalg.solve_triangular(spd(x), spd(x.cos()), upper=True, left=False),
        lambda x: torch.linalg.det(spd(x).flip(-1)) + torch.logdet(spd(x)),
        lambda x: spd(x).tril() @ x.diag_embed() + spd(x).diagonal(0, -1, -2)[..., None],
        lambda x: TABLE[labels(x, 40)] + TABLE[labels(x, 3) - 2] + TABLE.T[:, labels(x, 40)].T,
        lambda x: CUBE[labels(x, 4), labels(2 * x, 5)] + CUBE[:3, labels(x, 5), labels(x, 3)].T,
        lambda x: functional.embedding(labels(x, 40), TABLE) + TABLE.index_select(0, labels(x, 9)),
        lambda x: x.index_add(-1, torch.tensor([2, 2, 0]), x.sin()),
        lambda x: x.scatter(-1, labels(x, 3)[:, None], 7.0).scatter_add(-1, x.argsort(-1), x),
        lambda x: torch.bucketize(x, EDGES_OF_BINS) + torch.searchsorted(x.sort().values, x),
        lambda x: x.median(-1).values + x[:, :2].median(-1).indices + x.log().median(-1).values,
        lambda x: torch.linalg.matrix_exp((spd(x).tril() - spd(x).triu() - torch.eye(3)) * 4),
        lambda x: functional.binary_cross_entropy_with_logits(x, x.sigmoid(), reduction="none"),
        lambda x: torch.stack(
            [*torch.var_mean(x, -1), *torch.std_mean(x, -1), *x.aminmax(dim=1)], 1
        ),
        lambda x: sum([*x.round().cummax(-1), *x.round().cummin(-1), *x.kthvalue(2, -1, True)]),
        lambda x: torch.cdist(x[:, None], TABLE[:4], 1)[:, 0] + torch.cdist(x, TABLE[:4]),
        lambda x: functional.pairwise_distance(x, x.sin()),
        lambda x: torch.cholesky_inverse(torch.linalg.cholesky(spd(x))),
        lambda x: functional.pad(x, (1, 2), "reflect") + functional.pad(x, (2, 1), "replicate"),
        lambda x: (
            torch.special.log_ndtr(15 * x) + torch.special.i0e(15 * x) + torch.special.i1e(15 * x)
        ),
        written,
        reshaped_in_place,
    ],
)
def test_along_an_event(function):
    x = torch.randn(300, 3, dtype=torch.float64)
    assert_same(natively(function, x), function(x))


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x - x.mean(0),
        lambda x: x.roll(1, 0),
        lambda x: x + torch.randn(3),
        lambda x: x + torch.randn_like(x).flip(0) * 0 + torch.arange(len(x))[:, None],
        lambda x: (noise := torch.randn_like(x)) + noise.flip(0),
        lambda x: torch.special.bessel_j0(x),
        lambda x: x.half().float(),
    ],
)
def test_what_cannot_be_lowered_is_refused(function):
    with pytest.raises(Unsupported):
        natively(function, torch.randn(5, 3))


def test_a_large_product_is_left_to_pytorch():
    with pytest.raises(BetterInPyTorch):
        natively(torch.nn.Linear(100, 100), torch.randn(5, 100))
