"""Rows that differ in the likelihood, in other terms of the weight, or in the data."""

import math

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine

from tests.conformance.base import READINGS, SEEN, STEPS, Plain, Sites, log_prob_if_seen
from tests.conformance.rows_states import GAUSSIAN_CHAIN, Shifted, Stretch, Vector, beside
from torchsmc.model.properties import Property

GAUSSIAN_SENSOR = ("sensor", "log_sensor")
EXTRA = torch.tensor([1.9, 2.3, 2.8, 1.7, 3.1, 0.0])
"""The readings of a further sensor, which are not a part of y."""


class OwnSensorDensity(Plain):
    lacks = (Property.LIKELIHOOD_MOMENTS,)

    def sensor(self, x, step):
        return Shifted(self.signal(x), self.sensor_noise(step))


class HeavyTails(Plain):
    linear_gaussian = False

    def sensor(self, x, step):
        return self.dist.StudentT(5.0, self.signal(x), self.sensor_noise(step))


class TransformedSensor(Plain):
    lacks = (Property.LIKELIHOOD_MOMENTS,)
    linear_gaussian = False

    def sensor(self, x, step):
        return self.dist.TransformedDistribution(Plain.sensor(self, x, step), [Stretch()])


class MixtureSensor(Plain):
    linear_gaussian = False

    def sensor(self, x, step):
        means = self.signal(x)[..., None] + torch.tensor([-0.3, 0.8])
        choice = self.dist.Categorical(torch.tensor([0.7, 0.3]).expand(means.shape))
        return self.dist.MixtureSameFamily(choice, self.dist.Normal(means, 0.9))


class Counts(Plain):
    linear_gaussian = False

    def sensor(self, x, step):
        return self.dist.Poisson((0.5 * self.signal(x) + 0.4).exp())

    def readings(self):
        return torch.tensor([[3.0], [4.0], [0.0], [3.0], [5.0]])


class NoisyLikelihood(Plain):
    """The likelihood draws a part of the sensor's noise."""

    def sensor(self, x, step):
        mean = self.signal(x)
        rest = (self.sensor_noise(step) ** 2 - 0.6**2) ** 0.5
        return self.dist.Normal(mean + 0.6 * torch.randn_like(mean), rest)

    def log_sensor(self, old, new, step, readings):
        return log_prob_if_seen(Plain.sensor(self, new, step), readings[..., 0])


class NoiseSiteInLikelihood(Sites):
    keeps = GAUSSIAN_SENSOR

    def observe(self, law, step):
        mean = pyro.sample("blurred", dist.Normal(law.loc, 0.6))
        return pyro.sample("y", dist.Normal(mean, (law.scale**2 - 0.6**2).sqrt()))


class SimulatedReading(Plain):
    """The likelihood returns a draw, so it has no density."""

    def observe(self, law, step):
        return law.sample()


class TwoSensors(Plain):
    """A vector of two independent readings."""

    lacks = (Property.LOCAL_LIKELIHOOD,)

    def sensor(self, x, step):
        means = beside(self.signal(x), 0.5 * self.level(x))
        return self.dist.Independent(self.dist.Normal(means, self.sensor_noise(step)), 1)

    def log_sensor(self, old, new, step, readings):
        return log_prob_if_seen(TwoSensors.sensor(self, new, step).base_dist, readings).sum(-1)

    def readings(self):
        return READINGS

    def arrange(self, readings):
        return readings


class PartialGaps(TwoSensors):
    def readings(self):
        readings = READINGS.clone()
        readings[0, 1] = readings[1, 0] = readings[3, 0] = math.nan
        return readings


class NamedSensors(PartialGaps):
    """The likelihood is a dict of distributions, in another order than the data."""

    def observe(self, law, step):
        means, scales = law.base_dist.loc, law.base_dist.scale
        return {k: dist.Normal(means[..., i], scales[..., i]) for i, k in enumerate("ab")}

    def arrange(self, readings):
        return {"b": readings[..., 1], "a": readings[..., 0]}


class PlateOfSensors(Sites, TwoSensors):
    has_plates = True

    def observe(self, law, step):
        with pyro.plate("sensors", 2):
            return pyro.sample("y", law.base_dist)


class MissingParent(Sites):
    """One observed site depends on another, which is sometimes missing."""

    keeps = ("sensor",)
    readings = PartialGaps.readings
    arrange = NamedSensors.arrange

    def observe(self, law, step):
        parent = pyro.sample("a", law)
        pyro.sample("b", dist.Normal(0.7 * parent, 0.9))

    def log_sensor(self, old, new, step, readings):
        law = self.sensor(new, step)
        parent, child = readings.unbind(-1)
        given = dist.Normal(0.7 * parent.nan_to_num(), 0.9)
        marginal = dist.Normal(0.7 * law.loc, ((0.7 * law.scale) ** 2 + 0.9**2).sqrt())
        log_child = torch.where(
            parent.isnan(), log_prob_if_seen(marginal, child), log_prob_if_seen(given, child)
        )
        return log_prob_if_seen(law, parent) + log_child


class CorrelatedSensors(Plain):
    """The readings of `MissingParent`, as one multivariate normal with gaps."""

    lacks = (Property.LOCAL_LIKELIHOOD,)
    keeps = ("sensor",)
    readings = PartialGaps.readings
    arrange = TwoSensors.arrange
    log_sensor = MissingParent.log_sensor

    def observe(self, law, step):
        first, second = torch.tensor([[1.0, 0.0], [0.7, 0.0]]), torch.tensor([[0, 0], [0, 0.9]])
        root = self.sensor_noise(step) * first + second
        return self.dist.MultivariateNormal(beside(law.loc, 0.7 * law.loc), scale_tril=root)


class Units(Plain):
    """Two independent units, each with a sensor. The second is white noise."""

    keeps = (*GAUSSIAN_CHAIN, "sensor", "weigh_state")
    first_state = Vector.first_state
    read = Vector.read
    readings = PartialGaps.readings
    arrange = TwoSensors.arrange

    def next_state(self, x, state, step):
        law = self.dist.Normal(beside(self.drift(x, step), 0.0), beside(self.noise(), 0.8))
        return self.draw("x", self.dist.Independent(law, 1), step)

    def likelihood(self, state, step):
        means = beside(self.signal(state[..., 0]), state[..., 1])
        return self.dist.Independent(self.dist.Normal(means, self.sensor_noise(step)), 1)

    def log_sensor(self, old, new, step, readings):
        white = dist.Normal(0.0, math.hypot(0.8, self.sensor_noise(step)))
        first = log_prob_if_seen(self.sensor(new, step), readings[..., 0])
        return first + log_prob_if_seen(white, readings[..., 1])


class BoolMask(Sites):
    masked_steps = (1, 3)

    def observe(self, law, step):
        with poutine.mask(mask=step.t not in (1, 3)):
            return pyro.sample("y", law)


class TensorMask(Sites):
    masked_steps = (1, 3)
    has_inputs = True

    def observe(self, law, step):
        with poutine.mask(mask=step.inputs["seen"]):
            return pyro.sample("y", law)


class MaskedDistribution(Plain):
    dist = dist
    masked_steps = (1, 3)

    def observe(self, law, step):
        return law.mask(SEEN[step.t])


def extra_sensor(model, x):
    return dist.Normal(model.level(x) + 1.4 - 2.5 * model.theta, 1.3)


class ObsInLikelihood(Sites):
    def weigh_state(self, x, step):
        super().weigh_state(x, step)
        pyro.sample("extra", extra_sensor(self, x), obs=EXTRA[step.t])

    def log_factor(self, old, new, step):
        return super().log_factor(old, new, step) + extra_sensor(self, new).log_prob(EXTRA[step.t])


class ObsInTransition(Sites):
    def weigh_move(self, old, new, step):
        super().weigh_move(old, new, step)
        pyro.sample("passing", extra_sensor(self, new), obs=EXTRA[step.t])

    def log_factor(self, old, new, step):
        own = 0.0 if old is None else extra_sensor(self, new).log_prob(EXTRA[step.t])
        return super().log_factor(old, new, step) + own


class ObsMask(Sites):
    def weigh_state(self, x, step):
        super().weigh_state(x, step)
        pyro.sample("patchy", extra_sensor(self, x), obs=EXTRA[step.t], obs_mask=SEEN[step.t])

    def log_factor(self, old, new, step):
        own = SEEN[step.t] * extra_sensor(self, new).log_prob(EXTRA[step.t])
        return super().log_factor(old, new, step) + own


class ScaledObs(Sites):
    def weigh_state(self, x, step):
        super().weigh_state(x, step)
        with poutine.scale(scale=0.5):
            pyro.sample("halved", extra_sensor(self, x), obs=EXTRA[step.t])

    def log_factor(self, old, new, step):
        return super().log_factor(old, new, step) + 0.5 * extra_sensor(self, new).log_prob(
            EXTRA[step.t]
        )


class FactorOnStart(Sites):
    def weigh_start(self, x):
        super().weigh_start(x)
        pyro.factor("opening", extra_sensor(self, x).log_prob(EXTRA[4]))

    def log_factor(self, old, new, step):
        own = extra_sensor(self, new).log_prob(EXTRA[4]) if old is None else 0.0
        return super().log_factor(old, new, step) + own


class FactorOnOldState(Sites):
    def weigh_move(self, old, new, step):
        super().weigh_move(old, new, step)
        pyro.factor("behind", extra_sensor(self, old).log_prob(EXTRA[step.t]))

    def log_factor(self, old, new, step):
        own = 0.0 if old is None else extra_sensor(self, old).log_prob(EXTRA[step.t])
        return super().log_factor(old, new, step) + own


class FactorOnBothStates(Sites):
    def penalty(self, old, new):
        return -0.4 * (self.level(new) - 0.5 * self.level(old) - 2.5 * self.theta - 0.6) ** 2

    def weigh_move(self, old, new, step):
        super().weigh_move(old, new, step)
        pyro.factor("between", self.penalty(old, new))

    def log_factor(self, old, new, step):
        own = 0.0 if old is None else self.penalty(old, new)
        return super().log_factor(old, new, step) + own


class Gaps(Plain):
    def missing(self):
        return [1, 4]


class LeadingGaps(Plain):
    def missing(self):
        return [0, 1, 2]


class Inputs(Plain):
    has_inputs = True

    def push(self, step):
        return -step.inputs["push"]


class BatchOfSeries(Plain):
    """Two series that share the parameter. One has a gap where the other has none."""

    series_shape = (2,)

    def readings(self):
        readings = READINGS.clone()
        readings[2, 1] = math.nan
        return readings.view(STEPS, 2, 1)
