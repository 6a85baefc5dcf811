"""The plots show the numbers that they are given."""

import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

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
