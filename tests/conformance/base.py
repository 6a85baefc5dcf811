"""The model that every row of the table rewrites: a scalar chain with one parameter.

A row is a subclass of `Plain` that overrides a few methods. They come in four layers.

- The laws of the chain: `start`, `move` and `sensor`.
- How the laws are written for torchsmc: `draw`, `first_state`, `next_state`, `read`, `likelihood`.
- What the exact solver reads: `true_start`, `true_move`, `log_sensor` and `log_factor`.
- The data: `readings`, `missing`, `y` and `inputs`.

Two rows that override different methods make a pair, whose exact answer comes from the same solver.
"""

import math
from types import SimpleNamespace

import pyro
import torch

import torchsmc

STEPS = 5
THETA = 0.4
PRIOR = pyro.distributions.Normal(0.3, 0.6)

# The tables over time have one more row than the series, for a forecast.
PUSH = torch.tensor([0.0, -0.6, 0.5, -0.9, 0.3, 0.8])
SEEN = torch.tensor([True, False, True, False, True, True])
READINGS = torch.tensor([[1.3, 0.2], [1.7, 1.1], [0.3, 1.9], [1.9, 0.4], [2.4, 1.2]])


def log_prob_if_seen(law, value):
    """Return the log density of `value`, with 0 where it is NaN."""
    return torch.where(value.isnan(), 0.0, law.log_prob(value.nan_to_num()))


class Plain(torchsmc.StateSpaceModel):
    """A Gaussian autoregression, written with PyTorch's distributions.

    The parameter sets the drift and the noise of the chain, and the offset of the sensor.
    """

    dist = torch.distributions
    linear_gaussian = True
    """Whether the state and the readings are jointly Gaussian."""
    has_inputs = False
    has_plates = False
    has_times = False
    ended = None
    """The mask of the steps past the end of their series, at which the results are NaN."""
    series_shape = ()
    masked_steps = ()
    """The steps whose readings are given, and must not count."""
    keeps = ()
    """The methods that this row relies on, which the other row of a pair must not override."""
    lacks = ()
    """The properties that the row lacks, if only a run can show it, as at a late step."""

    def __init__(self, theta, nudge=0.0):
        """Make the model. A `nudge` shifts its random draws, which makes it a proposal."""
        super().__init__()
        self.theta = theta
        self.nudge = nudge

    # The laws.

    def level(self, x):
        return x

    def push(self, step):
        return PUSH[step.t]

    def drift(self, x, step):
        return 0.6 * self.level(x) + self.theta + self.push(step) + self.nudge

    def noise(self):
        return 0.6 * (0.2 * self.theta).exp()

    def signal(self, x):
        return self.level(x) + 0.3 * self.theta

    def sensor_noise(self, step):
        return 0.9 + 0.05 * step.t

    def start(self):
        return self.dist.Normal(0.2 + self.nudge, 0.8)

    def move(self, x, step):
        return self.dist.Normal(self.drift(x, step), self.noise())

    def sensor(self, x, step):
        return self.dist.Normal(self.signal(x), self.sensor_noise(step))

    # How they are written.

    def draw(self, name, law, step=None):
        return law

    def first_state(self):
        return self.draw("x", self.start())

    def next_state(self, x, state, step):
        return self.draw("x", self.move(x, step), step)

    def read(self, state):
        """Return the chain's value, from a state or from the mean of states."""
        return state

    def observe(self, law, step):
        return law

    def initial(self):
        return self.first_state()

    def transition(self, state, step):
        return self.next_state(self.read(state), state, step)

    def likelihood(self, state, step):
        return self.observe(self.sensor(self.read(state), step), step)

    # What the exact solver reads.

    def true_step(self, t):
        """Return the step from one observation to the next. Where it `rests`, the state stays."""
        previous_y = torch.zeros(self.series_shape)
        for y in self.seen_readings()[:t, ..., 0]:
            previous_y = torch.where(y.isnan(), previous_y, y)
        return SimpleNamespace(t=t, inputs=self.inputs(t), previous_y=previous_y, rests=None)

    def true_start(self):
        return self.start()

    def true_move(self, x, step):
        return self.move(x, step)

    def log_sensor(self, old, new, step, readings):
        return log_prob_if_seen(self.sensor(new, step), readings[..., 0])

    def log_factor(self, old, new, step):
        """Return the log of every other term of a step's weight. `old` is None at step 0."""
        return 0.0

    # The data.

    def readings(self):
        """Return the readings of each sensor, `(STEPS, *series_shape, sensors)`."""
        return READINGS[:, :1]

    def missing(self):
        """Return the steps at which nothing is observed."""
        return []

    def arrange(self, readings):
        """Return the readings in the form that `likelihood` describes."""
        return readings[..., 0]

    def seen_readings(self):
        readings = self.readings().clone()
        readings[self.missing()] = math.nan
        return readings

    def y(self):
        return self.arrange(self.seen_readings())

    def inputs(self, rows=slice(STEPS)):
        return {"push": PUSH[rows], "seen": SEEN[rows]} if self.has_inputs else None

    def future(self):
        """Return the arguments that ask for a forecast of one step."""
        return {"num_steps": 1}

    def is_observed(self, step):
        """Return whether a step ends at an observation, and not between two."""
        return True


class Sites(Plain):
    """The same model as a Pyro program. A subclass adds to the weight in the `weigh_` methods."""

    dist = pyro.distributions

    def draw(self, name, law, step=None):
        return pyro.sample(name, law)

    def observe(self, law, step):
        return pyro.sample("y", law)

    def weigh_start(self, x):
        pass

    def weigh_move(self, old, new, step):
        pass

    def weigh_state(self, x, step):
        pass

    def initial(self):
        state = self.first_state()
        if not self.nudge:
            self.weigh_start(self.read(state))
        return state

    def transition(self, state, step):
        old = self.read(state)
        following = self.next_state(old, state, step)
        if not self.nudge:
            self.weigh_move(old, self.read(following), step)
        return following

    def likelihood(self, state, step):
        x = self.read(state)
        self.weigh_state(x, step)
        return self.observe(self.sensor(x, step), step)


_COOPERATIVE = {"weigh_start", "weigh_move", "weigh_state", "log_factor", "keeps", "lacks"}
"""What both rows of a pair may override, because the overrides add up."""


def collected(row, name):
    """Return the union of a tuple attribute over a row's classes."""
    return {item for cls in row.__mro__ for item in vars(cls).get(name, ())}


def overrides(row, beyond=Plain):
    """Return what `row` defines, by name, in those of its classes that `beyond` lacks."""
    own = [cls for cls in reversed(row.__mro__) if cls not in beyond.__mro__]
    defined = {name: value for cls in own for name, value in vars(cls).items()}
    return {k: v for k, v in defined.items() if k[0] != "_" and k not in _COOPERATIVE}


def compatible(first, second):
    """Return whether two rows can be combined, because neither touches what the other does."""
    if issubclass(first, second) or issubclass(second, first):
        return False
    ours, theirs = overrides(first, second), overrides(second, first)
    return not (
        any(ours[name] is not theirs[name] for name in ours.keys() & theirs.keys())
        or collected(first, "keeps") & theirs.keys()
        or collected(second, "keeps") & ours.keys()
    )


def pair(first, second):
    """Return the row that has the features of both."""
    return type(f"{first.__name__}+{second.__name__}", (first, second), {})
