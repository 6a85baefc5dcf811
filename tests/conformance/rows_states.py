"""Rows that differ in the chain's laws, or in how its state is drawn and stored."""

import pyro
import pyro.distributions as dist
import torch
from torch.distributions import constraints, transforms

from tests.conformance.base import Plain, Sites, log_prob_if_seen
from torchsmc.model.properties import Property
from torchsmc.models import ConditionallyLinearGaussian

GAUSSIAN_CHAIN = ("start", "move", "true_start", "true_move", "level")


def beside(x, other):
    return torch.stack(torch.broadcast_tensors(x, torch.as_tensor(other)), -1)


class Vector(Plain):
    """A vector state. The second coordinate of one state pushes the next."""

    keeps = GAUSSIAN_CHAIN

    def first_state(self):
        mean = torch.tensor([0.2 + self.nudge, 0.0])
        return self.draw("x", self.dist.Independent(self.dist.Normal(mean, 0.8), 1))

    def next_state(self, x, state, step):
        # The second coordinate is N(0, 0.8^2), whatever the first, and supplies part of the noise.
        noise = self.noise()
        mean = beside(self.drift(x, step) + 0.75 * noise * state[..., 1], 0.0)
        root = torch.diag_embed(beside(0.8 * noise, 0.8))
        return self.draw("x", self.dist.MultivariateNormal(mean, scale_tril=root), step)

    def read(self, state):
        return state[..., 0]


class SingularCovariance(Plain):
    """One shock drives both coordinates of a vector."""

    keeps = GAUSSIAN_CHAIN
    lacks = (Property.FIXED_SUPPORTS,)
    first_state = Vector.first_state
    read = Vector.read

    def next_state(self, x, state, step):
        mean = beside(self.drift(x, step), 0.5 * state[..., 1] + 2 * self.nudge)
        root = self.noise()[..., None, None] * torch.tensor([[1.0, 0.0], [2.0, 0.0]])
        law = self.dist.MultivariateNormal(mean, scale_tril=root, validate_args=False)
        return self.draw("x", law, step)


class DictState(Plain):
    """A dict with a second random part."""

    def first_state(self):
        other = self.draw("other", self.dist.Normal(0.0, 1.0))
        return {"other": other, "x": self.draw("x", self.start())}

    def next_state(self, x, state, step):
        other = self.draw("other", self.dist.Normal(0.5 * state["other"], 1.0), step)
        return {"x": self.draw("x", self.move(x, step), step), "other": other}

    def read(self, state):
        return state["x"]


class Counter(Plain):
    """A dict with an integer part that counts the steps, which is given as a value."""

    read = DictState.read

    def first_state(self):
        return {"x": self.draw("x", self.start()), "age": torch.tensor(0)}

    def next_state(self, x, state, step):
        return {"age": state["age"] + 1, "x": self.draw("x", self.move(x, step), step)}


class CopiedLag(Plain):
    """The state keeps its last value in a point mass, and the sensor reads both."""

    keeps = ("sensor", "level", "weigh_state")
    read = DictState.read

    def first_state(self):
        lag = self.draw("lag", dist.Delta(torch.tensor(0.0)))
        return {"x": self.draw("x", self.start()), "lag": lag}

    def next_state(self, x, state, step):
        new = self.draw("x", self.move(x, step), step)
        return {"x": new, "lag": self.draw("lag", dist.Delta(x), step)}

    def likelihood(self, state, step):
        return self.observe(self.sensor(state["x"] + 0.5 * state["lag"], step), step)

    def log_sensor(self, old, new, step, readings):
        x = new if old is None else new + 0.5 * old
        return log_prob_if_seen(self.sensor(x, step), readings[..., 0])


class KnownStart(Plain):
    keeps = ("level", "draw")

    def first_state(self):
        return torch.tensor(0.7)

    def true_start(self):
        return dist.Delta(torch.tensor(0.7))


class StartAtParameter(Plain):
    """The first state is a point mass that moves with the parameter."""

    keeps = ("level",)
    lacks = (Property.FIXED_SUPPORTS,)

    def start(self):
        return dist.Delta(2 * self.theta)


class StartNearParameter(Plain):
    def start(self):
        return self.dist.Normal(2 * self.theta + self.nudge, 0.7)


class ZeroScale(Plain):
    """No time passes at step 2, so its noise has a scale of zero."""

    keeps = ("level",)
    elapsed = torch.tensor([1.0, 1.0, 0.0, 1.0, 1.0, 1.0])

    def move(self, x, step):
        elapsed = self.elapsed[step.t]
        mean = torch.where(elapsed > 0, self.drift(x, step), x)
        return self.dist.Normal(mean, elapsed * self.noise(), validate_args=False)

    def true_move(self, x, step):
        return dist.Delta(x) if step.t == 2 else self.move(x, step)


class Simulator(Plain):
    """The transition returns a draw."""

    def draw(self, name, law, step=None):
        if step is None:
            return law
        return law.rsample() if law.has_rsample else law.sample()


class SimulatorOfNoise(Plain):
    """The transition adds noise from `torch.randn_like`."""

    keeps = ("move", "true_move", "draw")

    def next_state(self, x, state, step):
        mean = self.drift(x, step)
        return mean + self.noise() * torch.randn_like(mean)


class RandomMean(Plain):
    """The transition draws a part of its noise, and returns a distribution for the rest."""

    keeps = ("true_move",)

    def move(self, x, step):
        mean = self.drift(x, step)
        mean = mean + 0.28 * self.noise() * torch.randn_like(mean)
        return self.dist.Normal(mean, 0.96 * self.noise())

    def true_move(self, x, step):
        return Plain.move(self, x, step)


class LateDraws(Plain):
    """The chain is deterministic until step 3, where a simulator's draws begin."""

    keeps = ("move", "level", "draw")

    def next_state(self, x, state, step):
        if step.t < 3:
            return 0.8 * x + 0.3
        return torch.normal(self.drift(x, step), self.noise().expand_as(x))

    def true_move(self, x, step):
        return dist.Delta(0.8 * x + 0.3) if step.t < 3 else self.move(x, step)


class Shifted(dist.Normal):
    """A subclass whose own `log_prob` and draws lie 0.8 above the mean that it inherits."""

    def log_prob(self, value):
        return super().log_prob(value - 0.8)

    def rsample(self, sample_shape=()):
        return super().rsample(sample_shape) + 0.8

    def sample(self, sample_shape=()):
        return self.rsample(sample_shape).detach()


class OwnMoveDensity(Plain):
    def move(self, x, step):
        return Shifted(self.drift(x, step) - 0.6, self.noise())


class PositiveState(Plain):
    """The state is an exponential transform of the chain."""

    linear_gaussian = False

    def level(self, x):
        return 3 * x.log()

    def start(self):
        return self.dist.LogNormal(0.1 + self.nudge / 3, 0.3)

    def move(self, x, step):
        law = self.dist.Normal(self.drift(x, step) / 3, self.noise() / 3)
        return self.dist.TransformedDistribution(law, [transforms.ExpTransform()])


class Stretch(transforms.Transform):
    """The flow x -> 3 sinh(x / 3)."""

    domain = codomain = constraints.real
    bijective = True

    def _call(self, x):
        return 3 * (x / 3).sinh()

    def _inverse(self, y):
        return 3 * (y / 3).asinh()

    def log_abs_det_jacobian(self, x, y):
        return (x / 3).cosh().log()


class Flow(Plain):
    """A flow that caches its last draw, as Pyro's flows do."""

    linear_gaussian = False

    def move(self, x, step):
        law = self.dist.Normal(3 * (self.drift(x, step) / 3).tanh(), self.noise())
        return self.dist.TransformedDistribution(law, [Stretch(cache_size=1)])


class MixtureMove(Plain):
    linear_gaussian = False

    def move(self, x, step):
        means = self.drift(x, step)[..., None] + torch.tensor([-0.3, 0.9])
        logits = beside(1.0 + 0 * means[..., 0], self.theta)
        parts = self.dist.Normal(means, self.noise()[..., None])
        return self.dist.MixtureSameFamily(self.dist.Categorical(logits=logits), parts)


class Discrete(Plain):
    """A chain on four labels."""

    linear_gaussian = False
    lacks = (Property.CONTINUOUS_PART,)

    @property
    def levels(self):
        """It is made anew, so that it is on the device of the run."""
        return torch.tensor([-0.5, 0.4, 1.2, 2.1])

    def level(self, x):
        return self.levels[x]

    def start(self):
        return self.dist.Categorical(logits=-((self.levels - self.nudge) ** 2) / 2)

    def move(self, x, step):
        return self.dist.Categorical(logits=-((self.levels - self.drift(x, step)[..., None]) ** 2))


class CountState(Plain):
    """The state is a binomial count."""

    linear_gaussian = False

    def level(self, x):
        return x - 1

    def start(self):
        return self.dist.Binomial(4, logits=torch.tensor(self.nudge - 0.5))

    def move(self, x, step):
        return self.dist.Binomial(4, logits=self.drift(x, step) - 1)


class NumberedNames(Sites):
    """Each latent site has the step in its name."""

    def draw(self, name, law, step=None):
        return pyro.sample(f"{name}_{0 if step is None else step.t}", law)


class MaskedLatent(Sites):
    """A masked latent site is drawn from its distribution, so it is scored by it too."""

    def draw(self, name, law, step=None):
        return pyro.sample(name, law if step is None else law.mask(self.is_scored[step.t]))

    is_scored = torch.tensor([True, True, False, False, True, True])


class NoiseSite(Sites):
    """The site is a standard normal, from which the state is computed."""

    keeps = ("move", "true_move")

    def next_state(self, x, state, step):
        shock = self.draw("shock", dist.Normal(0 * x + self.nudge, 1.0), step)
        return self.drift(x, step) + self.noise() * shock


class OccasionalJump(Sites):
    """Only step 3 has the site of a jump."""

    lacks = (Property.TRANSITION_DENSITY,)
    keeps = ("move", "level")

    def next_state(self, x, state, step):
        if step.t == 3:
            x = x + self.draw("jump", dist.Normal(0 * x + 1.0, 1.0), step)
        return self.draw("x", self.move(x, step), step)

    def true_move(self, x, step):
        if step.t != 3:
            return self.move(x, step)
        return dist.Normal(self.drift(x + 1.0, step), (self.noise() ** 2 + 0.6**2).sqrt())


class VaryingSubsteps(Sites):
    """The noise is the sum of one, two or three sites."""

    keeps = ("move", "true_move")

    def next_state(self, x, state, step):
        count = 1 + step.t % 3
        x = self.drift(x, step)
        for k in range(count):
            x = x + self.draw(f"part{k}", dist.Normal(0 * x, self.noise() / count**0.5), step)
        return x


class DependentSites(Sites):
    """A switch is drawn first, and the level depends on it."""

    linear_gaussian = False
    keeps = ("move", "level")
    read = DictState.read

    def first_state(self):
        switch = self.draw("switch", dist.Bernoulli(0.5))
        return {"switch": switch, "x": self.draw("x", self.start())}

    def next_state(self, x, state, step):
        switch = self.draw("switch", dist.Bernoulli(logits=0 * x + self.theta - 1), step)
        law = dist.Normal(self.drift(x, step) + 1.2 * switch - 0.3, self.noise())
        return {"switch": switch, "x": self.draw("x", law, step)}

    def true_move(self, x, step):
        return MixtureMove.move(self, x, step)


class ConditionallyLinear(ConditionallyLinearGaussian, Plain):
    """The chain is the outer part, and the linear part is a share of the sensor's noise."""

    keeps = ("sensor", "log_sensor", "draw", "observe", "first_state", "next_state")

    def outer_initial(self):
        return self.start()

    def outer_transition(self, u, step):
        return self.move(u, step)

    def linear_initial(self):
        return torch.distributions.MultivariateNormal(torch.zeros(1), 0.25 * torch.eye(1))

    def dynamics(self, u, step):
        return torch.zeros(1, 1), 0.25

    def observation(self, u, step):
        variance = (self.sensor_noise(step) ** 2 - 0.25) * torch.eye(1)
        return torch.eye(1), variance, self.signal(u)[..., None]

    def read(self, state):
        return state["outer"]

    def arrange(self, readings):
        return readings
