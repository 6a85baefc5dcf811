"""Shapes, dtypes and devices, and the messages when they are wrong."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.distributions import Binomial, Independent, MultivariateNormal, Normal, Poisson

import torchsmc
from tests import exact
from tests.exact import FILTERS, NAN, RESAMPLERS, SERIES, Level, model_with
from torchsmc import BootstrapFilter, ModelError
from torchsmc.models import LinearGaussian

SIZES = st.integers(1, 3)


@pytest.mark.slow
@settings(derandomize=True, deadline=None, max_examples=60)
@given(
    st.sampled_from(FILTERS),
    st.sampled_from(RESAMPLERS),
    st.tuples(SIZES, SIZES, SIZES, SIZES),
    st.lists(SIZES, max_size=2),
    st.sampled_from(range(5)),
)
def test_shapes_whichever_part_has_the_batch(kind, resampler, sizes, batch, batched):
    steps, size, dim, observed = sizes
    parts = [torch.eye(dim), torch.eye(dim), torch.ones(observed, dim), torch.eye(observed)]
    y = torch.zeros(steps, *(batch if batched == 4 else []), observed)
    if batched < 4:
        parts[batched] = parts[batched].expand(*batch, -1, -1)
    result = kind(LinearGaussian(*parts), size, resampler=resampler).run(y, history=True)
    assert result.mean.shape == result.variance.shape == (steps, *batch, dim)
    assert result.ess.shape == result.log_likelihood_increments.shape == (steps, *batch)
    assert result.particles.shape == (steps, size, *batch, dim)
    assert result.ancestors.shape == result.log_weights.shape == (steps, size, *batch)
    assert result.log_likelihood.shape == tuple(batch)


@pytest.mark.slow
@pytest.mark.parametrize("resampler", ["systematic", "independent_weighted"])
def test_sizes_that_are_all_equal(resampler):
    motion = torch.tensor([[0.5, 0.4, 0], [0, 0.2, -0.6], [0.3, 0, 0.7]])
    noise = torch.tensor([3.0, 6.0, 12.0])[:, None, None] * torch.eye(3)
    model, y = LinearGaussian(motion, 0.3, motion.T, noise), torch.arange(27.0).sin().view(3, 3, 3)
    pf = BootstrapFilter(model, 3, resampler=resampler)
    totals = torch.stack([pf.log_likelihood(y) for _ in range(200)])
    exact.assert_mean((totals - model.kalman_filter(y).log_likelihood).exp(), 1.0)


def vector_model(**changes):
    motion = torch.eye(4) + torch.eye(4).roll(1, 1) / 2
    methods = {
        "initial": lambda: Independent(Normal(torch.zeros(4), 1.0), 1),
        "transition": lambda x, step: Independent(Normal(x @ motion.T, 1.0), 1),
        "likelihood": lambda x, step: Normal(x[..., 0], 1.0),
    }
    return model_with(**methods | changes)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"initial": lambda: Normal(torch.zeros(4), 1.0)}, r"likelihood.*4.*Independent"),
        ({"transition": lambda x, step: Normal(x, 1.0)}, r"transition.*\(4,\).*Independent"),
        ({"likelihood": lambda x, step: Normal(x[:, 0], 1.0)}, r"likelihood.*x\[\.\.\., i\]"),
        ({"likelihood": lambda x, step: Normal(x[0], 1.0)}, r"likelihood.*x\[\.\.\., i\]"),
        ({"likelihood": lambda x, step: Normal(x[..., 0], -1.0)}, r"likelihood.*step 0.*scale"),
        ({"likelihood": lambda x, step: Normal(x.norm(), 1.0)}, "likelihood reduces over"),
        ({"transition": lambda x, step: x + step.inputs}, "No inputs= were given"),
        ({"transition": lambda x, step: None}, "transition must return"),
        ({"transition": lambda x, step: {"a": x}}, r"transition returned a dict"),
    ],
)
def test_a_wrong_model_is_explained(changes, words):
    with pytest.raises(ModelError, match=words):
        BootstrapFilter(vector_model(**changes), 4).run(torch.zeros(4))


def test_a_vector_mistaken_for_a_batch_everywhere():
    model = vector_model(
        initial=lambda: Normal(torch.zeros(4), 1.0),
        transition=lambda x, step: Normal(x @ torch.ones(4, 4).triu(), 1.0),
        likelihood=lambda x, step: Normal(x, 1.0),
    )
    with pytest.raises(ModelError, match=r"transition mixes.*Independent"):
        BootstrapFilter(model, 10).run(torch.zeros(5, 4))


def test_a_batched_parameter_inside_a_stack():
    drag = torch.tensor([0.1, 0.5, 0.9])

    def transition(x, step):
        mean = torch.stack([x[..., 0], drag * x[..., 1], x[..., 2], x[..., 3]], -1)
        return Independent(Normal(mean, 1.0), 1)

    assert BootstrapFilter(vector_model(transition=transition), 7).run(SERIES).mean.shape == (
        6,
        3,
        4,
    )


@pytest.mark.parametrize("resampler", ["systematic", "independent_weighted"])
def test_a_covariance_for_each_particle(resampler):
    def transition(x, step):
        return MultivariateNormal(0 * x, (1 + x[..., :1, None] ** 2) * torch.eye(4))

    pf = BootstrapFilter(vector_model(transition=transition), 20, resampler=resampler)
    result = pf.run(torch.full((2, 500), NAN))
    exact.assert_mean((result.variance + result.mean**2)[1], 2.0)


def test_the_shape_of_y():
    assert BootstrapFilter(Level(), 10).run(SERIES[:, None]).log_likelihood.shape == (1,)
    model, y, inputs = exact.skewed()
    with pytest.raises(ModelError, match=r"\(3, 5\).*expected shape is \(T, 3\)"):
        BootstrapFilter(model, 10).run(y.T, inputs=inputs[:3])


def test_who_sets_the_dtype():
    def dtype_of(model, y):
        return BootstrapFilter(model, 10).run(y).mean.dtype

    doubles, weight = np.zeros(3), torch.ones(1, dtype=torch.float64)
    assert dtype_of(vector_model(), doubles) == torch.float32
    assert dtype_of(Level(), doubles) == dtype_of(Level(), torch.tensor(doubles)) == torch.float64
    assert dtype_of(Level(), [0.1, 2]) == dtype_of(Level(), np.array([1, 2])) == torch.float32
    assert (
        dtype_of(model_with(transition=lambda x, _: Normal(x * weight, 1)), SERIES) == weight.dtype
    )
    assert BootstrapFilter(Level(), 10).log_likelihood(SERIES).dtype == torch.float64


def test_integers_are_never_rounded():
    start = model_with(initial=lambda: torch.tensor(3), transition=lambda x, _: Normal(x, 0.5))
    assert BootstrapFilter(start, 4000).run([NAN, NAN]).variance[1] == pytest.approx(0.25, rel=0.15)
    thinned = model_with(initial=lambda: torch.tensor(40), transition=lambda x, _: Binomial(x, 0.5))
    assert BootstrapFilter(thinned, 4000).run([NAN, NAN]).mean[1] == pytest.approx(20, abs=0.3)
    large = model_with(likelihood=lambda x, _: Poisson(2.0**24 + 0 * x))
    exact_value = Poisson(torch.tensor(2.0**24).double()).log_prob(
        torch.tensor(2**24 + 1.0).double()
    )
    assert BootstrapFilter(large, 3).log_likelihood([2**24 + 1]) == pytest.approx(
        exact_value.item(), abs=1e-4
    )
    model = exact.chain()[0]
    model.likelihood = lambda x, step: Normal(x, 1.5)
    with pytest.raises(ModelError, match=r"likelihood.*1\.5 would be rounded"):
        BootstrapFilter(model, 5).run(SERIES)


def read_only(array):
    array.flags.writeable = False
    return array


VALUES = [1.0, NAN, 3.0, 2.0]


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "y",
    [
        VALUES,
        (1, None, 3, 2),
        [torch.tensor(value) for value in VALUES],
        read_only(np.array(VALUES)),
        np.array(VALUES[::-1])[::-1],
        np.array(VALUES, dtype=">f8"),
        np.ma.array([1, 7, 3, 2], mask=[0, 1, 0, 0]),
        pd.Series([1, pd.NA, 3, 2], dtype="Int64", index=pd.date_range("2001", periods=4)),
        pd.Series([1, pd.NA, 3, 2], dtype=object),
        pd.Series(VALUES, dtype="Float64"),
        pl.Series([1, None, 3, 2]),
    ],
)
def test_every_container_gives_the_same_result(y):
    pf = BootstrapFilter(Level(torch.tensor(0.8)), 19)
    assert torch.equal(pf.run(y, seed=0).mean, pf.run(torch.tensor(VALUES), seed=0).mean)


@pytest.mark.parametrize("library", [pd, pl])
def test_frames(library):
    model, y, inputs = exact.skewed(gaps=True)
    frame = library.DataFrame(dict(zip("abc", y.T.tolist(), strict=True)))
    pf = BootstrapFilter(model, 15)
    expected = pf.log_likelihood(y, inputs=inputs, seed=0)
    assert pf.log_likelihood(frame, inputs=inputs.numpy(), seed=0) == expected


@pytest.mark.parametrize(
    ("y", "options", "words"),
    [
        (pd.DataFrame({"level": [1, 2], "note": ["3", "a"]}), {}, "text in column 'note'"),
        (pl.DataFrame({"note": ["a"]}), {}, "text in column 'note'"),
        (pd.Series(pd.date_range("2001", periods=2)), {}, "real numbers"),
        ([0.0, float("inf")], {}, "infinite.* step 1"),
        ([], {}, "empty"),
        (1.0, {}, "time as its first dimension"),
        ([[1.0], [1.0, 2.0]], {}, "one shape"),
        ([1.0, 2.0], {"inputs": [1.0]}, r"inputs.*length 2"),
        ([1.0, 2.0], {"inputs": {"a": [1, 2], "b": [1, 2, 3]}}, r"inputs.*length 2"),
        ([1.0], {"quantiles": [5, 95]}, "between 0 and 1"),
        ([1.0], {"expectations": {"a": torch.sum}}, r"starts with \(N, \*batch\)"),
    ],
)
def test_bad_data_is_explained(y, options, words):
    with pytest.raises(ValueError, match=words):
        BootstrapFilter(Level(), 10).run(y, **options)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"num_particles": 0}, "num_particles must be at least 1"),
        ({"num_particles": 10**9}, "limited to 268,435,456"),
        ({"num_particles": 1e3}, "num_particles must be an integer"),
        ({"resampler": "sistematic"}, "'sistematic'.*'systematic'.*'independent_weighted'"),
        ({"ess_threshold": 50}, "ess_threshold must be a fraction"),
        ({"criterion": "kl"}, "'ess', 'entropy'"),
        ({"model": Level}, r"did you mean Level\(\)"),
        ({"num_particles": 10**6, "resampler": "independent"}, "1,000,000,000,000.*num_candidates"),
    ],
)
def test_bad_options_are_explained(options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        BootstrapFilter(**{"model": Level(), "num_particles": 10} | options)


def test_a_missing_method_is_named_with_its_signature():
    with pytest.raises(ModelError, match=r"def proposal\(self, x, y, step\)"):
        torchsmc.GuidedFilter(Level(), 10)
    with pytest.raises(ModelError, match=r"def predictive\(self, x, step\)"):
        torchsmc.FullyAdaptedFilter(Level(), 10)
    with pytest.raises(ModelError, match=r"def initial\(self\)"):
        BootstrapFilter(torchsmc.StateSpaceModel(), 10)
    model = model_with(transition=lambda x, step: x, proposal=lambda x, y, step: Normal(x, 1.0))
    with pytest.raises(ModelError, match=r"GuidedFilter needs .* density of transition"):
        torchsmc.GuidedFilter(model, 10).run(SERIES)


def test_what_cannot_fit_is_refused_at_once():
    pf, y = BootstrapFilter(Level(), 10**7), torch.zeros(10**6)
    with pytest.raises(ValueError, match=r"history.*GB.*quantiles"):
        pf.run(y, history=True)
    with pytest.raises(ValueError, match=r"GB.*FixedLagSmoother"):
        pf.smooth(y)
    with pytest.raises(ValueError, match=r"GB.*fewer particles"):
        BootstrapFilter(Level(), 10**8).run(torch.zeros(2, 10**5))


def test_noise_below_the_resolution_of_float32():
    model = model_with(initial=lambda: Normal(5e6, 1.0), transition=lambda x, _: Normal(x, 0.01))
    with pytest.warns(UserWarning, match=r"float32.*\.double\(\)"):
        BootstrapFilter(model, 10).run(torch.full((2,), 5e6))


def test_a_model_and_data_on_different_devices():
    with pytest.raises(ValueError, match=r"model is on meta.*on cpu"):
        BootstrapFilter(Level(torch.ones(2, device="meta")), 10).run(SERIES)


def test_a_result_prints_and_becomes_a_frame():
    y = pd.Series(SERIES.numpy(), index=pd.date_range("2001-03-01", periods=6))
    result = BootstrapFilter(exact.Split(), 50).run(y, quantiles=[0.5])
    frame = result.to_frame()
    assert frame.index.equals(y.index)
    assert frame["mean.level"].tolist() == result.mean["level"].tolist()
    assert {"q0.5.age", "ess", "log_likelihood_increment"} <= set(frame)
    assert "6 steps, 50 particles" in repr(result) and "2001-03" in repr(result)


def test_times_that_float32_would_round_together():
    with pytest.warns(UserWarning, match="cannot resolve the changes in inputs"):
        BootstrapFilter(Level(), 10).run(SERIES, inputs=1.7e9 + np.arange(6))


def test_a_simulator_whose_noise_all_particles_share():
    model = model_with(transition=lambda x, step: x + Normal(0.0, 1.0).sample())
    with pytest.warns(UserWarning, match="all particles share"):
        BootstrapFilter(model, 10).run(SERIES)


def test_noise_from_numpy_is_named_only_if_it_is_shared():
    shared = model_with(transition=lambda x, step: x + torch.randn_like(x) + np.random.randn())
    with pytest.warns(UserWarning, match="outside PyTorch that all particles share"):
        BootstrapFilter(shared, 10).run(SERIES)
    own = model_with(transition=lambda x, step: x + torch.tensor(np.random.randn(*x.shape)).float())
    with warnings.catch_warnings(action="error"):
        BootstrapFilter(own, 10).run(SERIES)


def test_a_frame_of_inputs_by_column_name():
    model = model_with(transition=lambda x, step: Normal(x + step.inputs["push"], 0.1))
    pf, frame = BootstrapFilter(model, 500), pd.DataFrame({"push": [0.0, 5.0]})
    assert pf.run([NAN, NAN], inputs=dict(frame)).mean[1] == pytest.approx(5, abs=0.3)
    with pytest.raises(ModelError, match=r"inputs=dict\(frame\)"):
        pf.run([NAN, NAN], inputs=frame)
