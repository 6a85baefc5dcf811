"""Standard errors are calibrated, and the helpers give what they promise."""

import pytest
import torch

import torchsmc
from tests import exact
from tests.exact import SERIES, Level, assert_mean, repeated
from torchsmc import BootstrapFilter
from torchsmc.diagnostics import choose_num_particles, compare, standard_errors


@pytest.mark.slow
@pytest.mark.parametrize("kind", [BootstrapFilter, torchsmc.AuxiliaryFilter])
def test_errors_from_the_genealogy_are_calibrated(kind):
    model, y, inputs = exact.skewed(gaps=True)
    pf, many = kind(model, 1000, resampler="multinomial", ess_threshold=1), repeated(y, 800)
    errors, result = standard_errors(pf, many, inputs=inputs), pf.run(many, inputs=inputs)
    truth = model.kalman_filter(y, inputs=inputs)
    assert errors.method == "genealogy"
    squares = (result.mean.transpose(0, 1) - truth.mean) ** 2
    assert_mean(squares / errors.mean.square().mean(1), 1.0, bias=0.03)
    squares = (result.log_likelihood - truth.log_likelihood) ** 2
    assert_mean(squares / errors.log_likelihood.square().mean(), 1.0, bias=0.03)


@pytest.mark.parametrize("resampler", ["systematic", "independent_weighted"])
def test_errors_from_replicates_are_calibrated(resampler):
    pf, inputs = BootstrapFilter(exact.Pair(), 30, resampler=resampler), {"push": torch.ones(6)}
    errors = standard_errors(pf, repeated(SERIES, 50), inputs=inputs, num_replicates=40)
    result = pf.run(repeated(SERIES, 500), inputs=inputs)
    assert errors.method == "replicates"
    means, totals = result.mean["level"].T, result.log_likelihood
    assert_mean((means - means.mean(0)) ** 2 / errors.mean["level"].square().mean(1), 1.0, 0.1)
    assert_mean((totals - totals.mean()) ** 2 / errors.log_likelihood.square().mean(), 1.0, 0.1)


def test_the_genealogy_is_used_only_where_it_holds():
    with pytest.raises(ValueError, match="multinomial"):
        standard_errors(BootstrapFilter(Level(), 100), SERIES, method="genealogy")
    pf = BootstrapFilter(Level(), 100, resampler="multinomial", ess_threshold=1)
    assert standard_errors(pf, SERIES.repeat(20)).method == "replicates"


def test_choosing_the_number_of_particles():
    y = SERIES.repeat(8)
    size = choose_num_particles(BootstrapFilter(Level(), 5), y, variance=0.2, num_replicates=300)
    assert 0.12 < BootstrapFilter(Level(), size).log_likelihood(repeated(y, 1000)).var() < 0.33
    with pytest.raises(ValueError, match="max_particles"):
        choose_num_particles(BootstrapFilter(Level(), 5), y, variance=1e-4, max_particles=50)


def test_a_comparison_ranks_filters_by_their_error():
    filters = {"few": BootstrapFilter(Level(), 20), "many": BootstrapFilter(Level(), 2000)}
    table = compare(filters, SERIES, num_runs=40)
    truth = Level().kalman_filter(SERIES)
    assert 6 < table.rows["few"]["rmse"] / table.rows["many"]["rmse"] < 16
    assert table.rows["many"]["log_likelihood"] == pytest.approx(
        truth.log_likelihood.item(), abs=0.05
    )
    assert table.to_frame().index.tolist() == ["few", "many"] and "2,000" in repr(table)
    shifted = compare(filters, SERIES, reference=truth.mean + 1, num_runs=3)
    assert shifted.rows["many"]["rmse"] == pytest.approx(1, abs=0.05)
