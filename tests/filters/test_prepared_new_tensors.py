"""A prepared filter notices a tensor that joins its model, or that starts to need a gradient."""

import pytest
import torch
from torch import nn
from torch.distributions import Normal
from torch.testing import assert_close

import torchsmc
from torchsmc import BootstrapFilter, ModelError

Y = torch.tensor([0.3, -0.8, 1.1, 0.4])


class Layered(torchsmc.StateSpaceModel):
    def __init__(self, drift=0.0):
        super().__init__()
        self.layer = nn.Linear(1, 1, bias=False)
        self.drift = drift

    def initial(self):
        return Normal(0.0, 1.0)

    def transition(self, x, step):
        return Normal(self.layer(x[..., None])[..., 0] + self.drift, 0.5)

    def likelihood(self, x, step):
        return Normal(x, getattr(self, "noise", 1.0))


@pytest.mark.parametrize(
    "add",
    [
        lambda model: setattr(model.layer, "bias", nn.Parameter(torch.tensor([0.7]))),
        lambda model: model.register_buffer("noise", torch.tensor(2.0)),
    ],
)
@torch.no_grad()
def test_added_parameter_or_buffer_is_followed(add):
    pf = BootstrapFilter(Layered(), 50, compile=True)
    f = pf.prepare(Y)
    f.log_likelihood()
    f.log_likelihood()
    add(pf.model)
    for _ in range(2):
        assert_close(f.log_likelihood(seed=0), pf.log_likelihood(Y, seed=0), rtol=1e-4, atol=1e-4)
        for x in pf.model.state_dict().values():
            x *= 0.8


def test_constant_that_starts_to_need_a_gradient_raises_at_once():
    drift = torch.tensor(0.2)

    def build(params):
        model = torchsmc.StateSpaceModel.from_functions(
            lambda: Normal(0.0, 1.0),
            lambda x, step: Normal(params["slope"] * x + drift, 0.5),
            lambda x, step: Normal(x, 1.0),
        )
        return BootstrapFilter(model, 50, compile=True)

    from_build = torchsmc.prepare(build, {"slope": 0.5}, Y)
    from_model = BootstrapFilter(Layered(drift), 50).prepare(Y)
    drift.requires_grad_()
    with pytest.raises(ModelError, match="a tensor that the model reads"):
        from_build.log_likelihood()
    with pytest.raises(ModelError, match=r"model\.drift"):
        from_model.log_likelihood()
