"""The plots show the numbers that they are given."""

import itertools
import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import torch

import torchsmc
from tests import exact
from torchsmc import plot

PF = torchsmc.BootstrapFilter(exact.Level(), 200)
Y = pd.Series(exact.SERIES.numpy(), index=pd.period_range("2001", periods=6, freq="Y"))


@pytest.fixture
def ax():
    figure, ax = plt.subplots()
    yield ax
    figure.canvas.draw()
    plt.close(figure)


def test_estimates_over_the_data(ax):
    result = PF.run(Y, quantiles=(0.1, 0.9))
    assert plot.estimates(result, Y, ax=ax) is ax
    assert np.allclose(ax.lines[0].get_ydata(), Y) and np.allclose(
        ax.lines[1].get_ydata(), result.mean
    )
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == result.quantiles.max()
    assert "80%" in ax.lines[1].get_label()
    for other in (PF.smooth(Y), PF.run(Y)):
        plot.estimates(other, ax=ax)
        assert np.allclose(ax.lines[-1].get_ydata(), other.mean)


def test_ess_and_forecast(ax):
    result = PF.run(exact.SERIES)
    assert np.allclose(plot.ess(result, ax=ax).lines[0].get_ydata(), result.ess)
    future = PF.forecast(result.state, 3, num_samples=101)
    line = plot.forecast(future, range(6, 9), ax=ax).lines[-1]
    assert np.allclose(line.get_xydata().T, [[6, 7, 8], future.observations.median(1).values])


def test_cloud_and_components(ax):
    model, y, inputs = exact.skewed()
    result = torchsmc.BootstrapFilter(model, 30).run(exact.repeated(y, 2), inputs=inputs)
    plot.cloud(result, ((1, 0), (1, 1)), ax=ax)
    assert np.allclose(ax.collections[0].get_offsets(), result.state.particles[:, 1])
    with pytest.raises(ValueError, match=r"\(2, 2\) with component"):
        plot.estimates(result, ax=ax)


def test_genealogy(ax):
    result = torchsmc.BootstrapFilter(exact.Split(), 30, ess_threshold=1).run(Y, history=True)
    line = plot.genealogy(result, component="level", ax=ax).lines[7].get_ydata()
    assert line[-2] == result.particles["level"][-2, result.ancestors[-1, 7]]
    with pytest.raises(ValueError, match="history=True"):
        plot.genealogy(PF.run(Y), ax=ax)


def test_a_missing_extra_names_its_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"pip install 'torchsmc\[plot\]'"):
        plot.ess(PF.run(Y))


def tick_labels_collide(ax):
    ax.figure.canvas.draw()
    boxes = [label.get_window_extent() for label in ax.get_xticklabels() if label.get_text()]
    return any(left.x1 > right.x0 for left, right in itertools.pairwise(boxes))


@pytest.mark.parametrize("as_text", [False, True])
def test_dates_do_not_collide(as_text):
    dates = pd.date_range("2023-11-20", periods=60, name="day")
    y = pd.Series(0.0, dates.strftime("%Y-%m-%d") if as_text else dates, name="level")
    figure, ax = plt.subplots(figsize=(4, 2))
    plot.estimates(PF.run(y), y, ax=ax)
    assert not tick_labels_collide(ax) and (ax.get_xlabel(), ax.get_ylabel()) == ("day", "level")
    plt.close(figure)


def test_a_forecast_with_no_dates_follows_those_on_the_axes(ax):
    dates = pd.date_range("2020-05-01", periods=8)
    ax.plot(dates[:6], exact.SERIES)
    future = PF.forecast(PF.run(exact.SERIES).state, 2)
    assert np.array_equal(plot.forecast(future, ax=ax).lines[-1].get_xdata(), dates[6:])


def test_each_scenario_has_its_label(ax):
    draws = torch.randn(3, 101, 1) + torch.tensor([0.0, 5.0])
    future = torchsmc.Forecast(draws, draws)
    lines = plot.forecast(future, label=["open", "closed"], ax=ax).lines
    assert [line.get_label() for line in lines] == ["open (80%)", "closed (80%)"]
    assert np.allclose(lines[1].get_ydata(), draws[..., 1].median(1).values)
    with pytest.raises(ValueError, match="name the scenarios"):
        plot.forecast(future, ax=ax)


def test_only_the_band_of_a_count_stops_at_zero(ax):
    def rare(*_):
        return torch.distributions.Poisson(0.2)

    counts = torchsmc.BootstrapFilter(exact.model_with(initial=rare, transition=rare), 200)
    for pf, is_count in [(counts, True), (PF, False)]:
        band = plot.estimates(pf.run(exact.SERIES), ax=ax).collections[-1]
        assert (band.get_paths()[0].vertices[:, 1].min() >= 0) == is_count


def test_a_panel_is_small_multiples():
    times = [np.arange(6.0), 10 + np.arange(4.0)]
    data = torchsmc.TimeSeries([exact.SERIES, exact.SERIES[:4]], times, units=["Avon", "Wye"])
    result = PF.run(data)
    axes = plot.forecast(PF.forecast(result.state, 2), ax=plot.estimates(result, data))
    assert [ax.get_title() for ax in axes] == ["Avon", "Wye"]
    readings, mean, future = axes[1].lines
    assert np.allclose(readings.get_xydata().T, [times[1], exact.SERIES[:4]])
    assert np.allclose(mean.get_ydata(), result.mean[:4, 1])
    assert future.get_xdata().tolist() == [14, 15]
    plt.close(axes[0].figure)


def test_traces_of_chains_and_a_pit_histogram(ax):
    draws = torch.randn(3, 20, 2)
    chains = torchsmc.learning.Chains(samples={"a": draws}, acceptance_rate=torch.ones(3))
    panel = plot.traces(chains)[1]
    assert panel.get_title() == "a[1]" and np.allclose(panel.lines[2].get_ydata(), draws[2, :, 1])
    plt.close(panel.figure)
    scores = torchsmc.diagnostics.backtest(PF, Y, horizons=(1, 2))
    heights = [bar.get_height() for bar in plot.pit(scores, horizon=2, bins=2, ax=ax).patches]
    assert heights[0] == (scores.pit[:, 1] < 0.5).sum() / 2
