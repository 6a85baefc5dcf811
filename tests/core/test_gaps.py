"""The warning of a proposal that partly missing rows leave unused."""

import pytest
import torch

from tests import exact
from torchsmc import AuxiliaryFilter, BootstrapFilter, FullyAdaptedFilter, GuidedFilter
from torchsmc.models import LinearGaussian

MODEL = LinearGaussian(0.8, 1.0, torch.ones(2, 1), 1.0)


def series(partial, complete):
    y = torch.zeros(partial + complete, 2)
    y[:partial, 1] = exact.NAN
    return y


@pytest.mark.slow
@pytest.mark.parametrize(
    ("pf", "unused"),
    [
        (GuidedFilter(MODEL, 50), "proposal"),
        (GuidedFilter(MODEL, 50, compile=True), "proposal"),
        (FullyAdaptedFilter(MODEL, 50), "proposal, with its lookahead,"),
        (AuxiliaryFilter(MODEL, 50, proposal="auto"), "lookahead"),
    ],
)
def test_what_is_hardly_ever_used_is_named(pf, unused):
    y = torch.stack([series(10, 1), series(0, 11)], 1)
    with pytest.warns(UserWarning, match=f"the {unused} was never .* in 1 of 2 series"):
        pf.log_likelihood(y)


def test_an_online_filter_counts_rows_across_updates():
    live = GuidedFilter(MODEL, 50).online()
    with pytest.warns(UserWarning, match="hardly ever used, up to step 4"):
        for row in series(6, 0):
            live.update(row)


@pytest.mark.filterwarnings("error")
def test_an_outage_or_a_filter_that_handles_gaps_gives_no_warning():
    GuidedFilter(MODEL, 50).run(series(8, 4))
    GuidedFilter(MODEL, 50).run(series(8, 0) * exact.NAN)
    GuidedFilter(MODEL, 50, proposal="auto").run(series(8, 0))
    BootstrapFilter(MODEL, 50).run(series(8, 0))
