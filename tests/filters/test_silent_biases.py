"""Proposals, first-stage weights and inherited formulas that do not fit the model."""

import pytest
import torch
from pyro import sample
from pyro.distributions import Bernoulli, Delta, Normal
from torch.distributions import Independent, MultivariateNormal

import torchsmc
from tests.exact import SERIES
from torchsmc import AuxiliaryFilter, BootstrapFilter, GuidedFilter, StateSpaceModel, models
from torchsmc.model.sites.terms import unmasked

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


class Walk(StateSpaceModel):
    def initial(self):
        return Normal(0.0, 1.0)

    def transition(self, x, step):
        return Normal(x, 1.0)

    def likelihood(self, x, step):
        return Normal(x, 1.0)


def walk_with(**methods):
    return type("Changed", (Walk,), methods)()


def noise_but_at_step_3(self, x, step):
    return Normal(x, 1.0 * (step.t != 3))


@pytest.mark.parametrize(
    ("transition_site", "proposal_site", "compile"),
    [(False, False, False), (False, False, True), (True, False, False), (True, True, False)],
)
def test_a_proposal_with_a_late_point_mass_warns(transition_site, proposal_site, compile):
    def transition(self, x, step):
        return sample("x", Normal(x, 1.0)) if transition_site else Normal(x, 1.0)

    def proposal(self, x, y, step):
        law = noise_but_at_step_3(self, (x + y) / 2, step)
        return sample("x", law) if proposal_site else law

    pf = GuidedFilter(walk_with(transition=transition, proposal=proposal), 200, compile=compile)
    with pytest.warns(UserWarning, match="proposal has a point mass.* at step 3"):
        pf.run(SERIES)


def test_a_point_mass_may_be_proposed_where_the_model_has_one():
    shared = walk_with(
        transition=noise_but_at_step_3,
        proposal=lambda self, x, y, step: noise_but_at_step_3(self, x, step),
    )
    assert GuidedFilter(shared, 200).log_likelihood(SERIES).isfinite()

    seen_exactly = walk_with(
        initial=lambda self: Bernoulli(1.0),
        transition=lambda self, x, step: Bernoulli(0.25 + 0 * x),
        likelihood=lambda self, x, step: Bernoulli(x),
        proposal=lambda self, x, y, step: Delta(y.expand_as(x)),
    )
    total = GuidedFilter(seen_exactly, 4).log_likelihood(torch.tensor([1.0, 1.0, 0.0]))
    assert total.exp().item() == pytest.approx(0.25 * 0.75)


@pytest.mark.parametrize("kind", [GuidedFilter, AuxiliaryFilter])
def test_the_automatic_proposal_refuses_a_likelihood_that_turns_into_a_simulator(kind):
    model = walk_with(likelihood=lambda self, x, step: Normal(x, 1.0) if step.t < 3 else x + 1)
    with pytest.raises(torchsmc.ModelError, match="needs the density of likelihood"):
        kind(model, 20, proposal="auto").run(SERIES)


@pytest.mark.parametrize(
    "transition",
    [
        lambda self, x, step: x + torch.randn_like(x),
        lambda self, x, step: Normal(x + 0.8 * torch.randn_like(x), 0.6),
    ],
)
def test_no_ancestor_is_favoured_by_one_draw(transition):
    model = walk_with(transition=transition, likelihood=lambda self, x, step: Normal(x, 0.25))
    y = torch.tensor([0.2, 0.9, 0.1, -0.6, 0.3])
    expected = models.LinearGaussian(1.0, 1.0, 1.0, 0.25**2).kalman_filter(y).log_likelihood
    ratios = (AuxiliaryFilter(model, 300).log_likelihood(y[:, None].expand(5, 60)) - expected).exp()
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / 60**0.5 < 0.2


@pytest.mark.parametrize("method", ["transition", "likelihood"])
def test_inherited_formulas_warn_of_a_replaced_method(method):
    def replacing(base):
        return type("Shifted", (base,), {method: lambda self, x, step: Normal(x + 1, 1.0)})

    linear = replacing(models.LinearGaussian)(0.9, 1.0, 1.0, 1.0)
    with pytest.warns(UserWarning, match=f"does not call its own {method}"):
        linear.kalman_filter(SERIES)
    with pytest.warns(UserWarning, match=f"does not call its own {method}"):
        torchsmc.FullyAdaptedFilter(replacing(models.ARCH)(1.0, 0.1, 1.0), 50).run(SERIES)
    # These correct their weights by the model's own densities.
    for kind in (BootstrapFilter, GuidedFilter, AuxiliaryFilter):
        assert kind(linear, 200).log_likelihood(SERIES).isfinite()


def test_rao_blackwellisation_warns_of_a_replaced_likelihood():
    class Biased(models.ConditionallyLinearGaussian):
        outer_initial, outer_transition = Walk.initial, Walk.transition

        def linear_initial(self):
            return MultivariateNormal(torch.zeros(1), torch.eye(1))

        def dynamics(self, u, step):
            return 1.0, 1.0

        observation = dynamics

        def likelihood(self, x, step):
            return Normal(x["linear"] + 1, 1.0).to_event(1)

    with pytest.warns(UserWarning, match="does not call its own likelihood"):
        torchsmc.RaoBlackwellizedFilter(Biased(), 10)


def test_removing_a_mask_keeps_the_density_of_a_subclass():
    class Tempered(Independent):
        def log_prob(self, value):
            return super().log_prob(value) / 2

    masked, value = Normal(torch.zeros(2), 1.0).mask(torch.tensor([True, False])), torch.ones(2)
    tempered = Tempered(masked, 1)
    assert unmasked(tempered).log_prob(value) == tempered.log_prob(value)
    assert unmasked(masked.to_event(1)).log_prob(value) == Normal(0.0, 1.0).log_prob(value).sum()
