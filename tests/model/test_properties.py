"""The record of a model's properties, and the needs that algorithms declare."""

import inspect
import pickle
import re
from dataclasses import replace

import pytest
import torch
from pyro.distributions import Delta
from torch.distributions import Normal

import torchsmc
from tests import compatibility, exact
from torchsmc import ModelError, learning, smoothing
from torchsmc.data.series import Data
from torchsmc.engine.run import Run
from torchsmc.model.properties import (
    DECLARED,
    ModelProperties,
    Needs,
    Property,
    check_needs,
    properties_of,
    record_finding,
)


def signature_of(pf):
    return Run.of(pf, Data.read(exact.SERIES, None)).signature


def test_the_manual_shows_the_declared_needs():
    is_current = compatibility.PAGE.read_text() == compatibility.current_page()
    assert is_current, "run `python -m tests.compatibility`"


def test_every_public_algorithm_declares_its_needs():
    exported = [getattr(torchsmc, name) for name in torchsmc.__all__]
    classes = [x for x in exported if inspect.isclass(x)]
    filters = {x.__name__ for x in classes if issubclass(x, torchsmc.ParticleFilter)}
    smoothers = set(smoothing.__all__) - {"SmoothedMarginals", "SmootherState", "SmoothingResult"}
    functions = {name for name in learning.__all__ if name.islower()}
    of_results = {"forecast", "smooth", "standard_errors", "posterior_predictive"}
    functions -= {"backtest"}  # It runs `smc2`, which checks its own needs.
    gradients = {f"gradient={x!r}" for x in ("auto", "smoothed", "pathwise", "variational")}
    public = (filters - {"ParticleFilter"}) | smoothers | (functions - of_results) | gradients
    assert public - set(DECLARED) == set()


@pytest.mark.parametrize(
    ("methods", "lacking"),
    [
        ({}, set()),
        (
            {"transition": lambda x, step: x + torch.randn_like(x)},
            {"TRANSITION_DENSITY", "TRANSITION_DRAWS_NOTHING", "NONDEGENERATE_TRANSITION"},
        ),
        (
            {"likelihood": lambda x, step: Normal(x + torch.randn_like(x), 1.0)},
            {"LIKELIHOOD_DRAWS_NOTHING"},
        ),
        ({"initial": lambda: torch.tensor(0.0)}, {"INITIAL_DENSITY"}),
    ],
)
def test_the_record_shows_how_a_model_differs_from_a_plain_one(methods, lacking):
    plain, changed = (
        properties_of(signature_of(torchsmc.BootstrapFilter(model, 10)))
        for model in (exact.Level(), exact.model_with(**methods))
    )
    assert {x.name for x in Property if plain.holds(x) != changed.holds(x)} == lacking


def test_what_was_not_examined_does_not_hold():
    needs = Needs("sorcery", (Property.UNITS,), instead="Try chemistry.")
    with pytest.raises(ModelError, match=r"^sorcery needs .* not be shown.*Try chemistry\.$"):
        check_needs(needs, ModelProperties({}))


def test_a_preferred_property_only_warns():
    needs = Needs("sorcery", prefers=(Property.NO_FACTORS,))
    with pytest.warns(UserWarning, match="no obs= or pyro.factor, but it has three"):
        check_needs(needs, ModelProperties({Property.NO_FACTORS: "it has three"}))


def test_a_failure_is_not_undone_and_survives_pickling():
    signature = signature_of(torchsmc.BootstrapFilter(exact.Level(), 10))
    record_finding(signature, Property.NO_FACTORS, "step 9 has one")
    record_finding(signature, Property.NO_FACTORS, None)
    restored = pickle.loads(pickle.dumps(signature))
    assert properties_of(restored).reason(Property.NO_FACTORS) == "step 9 has one"


def test_a_filter_of_ones_own_needs_densities_unless_it_prepares():
    class Blind(torchsmc.ParticleFilter):
        prepare = None

        def recipe(self):
            recipe = torchsmc.Recipe(lambda stage: (stage.draw(stage.prior()), torch.zeros(())))
            return replace(recipe, prepare=self.prepare)

    pf = Blind(exact.model_with(likelihood=lambda x, step: x + torch.randn_like(x)), 10)
    with pytest.raises(ModelError, match=re.escape("Blind needs the density of likelihood")):
        pf.run(exact.SERIES)
    pf.prepare = lambda signature: None
    assert pf.log_likelihood(exact.SERIES) == pytest.approx(0, abs=1e-5)


def test_a_batch_of_known_starts_is_simulated():
    doses = torch.linspace(1.0, 2.0, 7)

    def model(start):
        return exact.model_with(
            initial=lambda: start, transition=lambda x, step: Normal(x / doses, 1.0)
        )

    assert model(doses).simulate(3)[0][0].equal(doses)
    assert model(Delta(doses)).simulate(3)[0][0].equal(doses)
