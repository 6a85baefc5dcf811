"""Programs in the shapes that Pyro's users write, each with its arguments."""

import math
from collections import deque

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from torch import nn

STEPS = 7
_generator = torch.Generator().manual_seed(0)
DATA = torch.randn(STEPS, generator=_generator)
PANEL = torch.randn(STEPS, 3, generator=_generator)
TUNES = (torch.rand(4, STEPS, 5, generator=_generator) < 0.4).float()
LENGTHS = torch.tensor([7, 3, 5, 6])
MOVES = torch.tensor([[0.8, 0.2], [0.3, 0.7]])
NOTES = 0.2 + 0.6 * torch.rand(2, 2, 5, generator=_generator)


def autoregression(data):
    pull = pyro.sample("pull", dist.Uniform(0, 1))
    x = torch.tensor(0.0)
    for t in pyro.markov(range(len(data))):
        x = pyro.sample(f"x_{t}", dist.Normal(pull * x, 0.5))
        pyro.sample(f"y_{t}", dist.Normal(x, 0.7), obs=data[t])


def own_first_step(data):
    for t, y in pyro.markov(enumerate(data)):
        if t == 0:
            x = pyro.sample("start", dist.Normal(1.0, 2.0))
        else:
            x = pyro.sample(f"x_{t}", dist.Normal(0.5 * x, 0.5))
        pyro.sample(f"y_{t}", dist.Normal(x, 0.7), obs=y)


def first_step_before_the_loop(data):
    x = pyro.sample("x_0", dist.Normal(1.0, 1.0))
    pull = pyro.sample("pull", dist.Uniform(0, 1))
    pyro.sample("y_0", dist.Normal(x, 0.9), obs=data[0])
    for t in pyro.markov(range(1, len(data))):
        x = pyro.sample(f"x_{t}", dist.Normal(pull * x, 0.5))
        pyro.sample(f"y_{t}", dist.Normal(x, 0.7), obs=data[t])


def unobserved_start(data):
    series = pyro.plate("series", data.shape[1])
    with series:
        x = 2 * pyro.sample("x_0", dist.Normal(0.0, 0.3))
    with series:
        for t, y in pyro.markov(enumerate(data, 1)):
            x = pyro.sample(f"x_{t}", dist.Normal(0.5 * x, 0.5))
            pyro.sample(f"y_{t}", dist.Normal(x, 0.9), obs=y)


def covariates(data, push):
    gain = pyro.param("gain", torch.tensor(0.4))
    x = 0.0
    for t in pyro.markov(range(len(data))):
        x = pyro.sample(f"x_{t}", dist.Normal(0.5 * x + gain * push[t].sum() + 0.1 * t, 0.5))
        pyro.sample(f"y_{t}", dist.Normal(x + math.cos(t / 2), 0.7), obs=data[t])


def feedback(data):
    x, y = torch.tensor(0.0), torch.tensor(0.3)
    for t in pyro.markov(range(len(data))):
        x = pyro.sample(f"x_{t}", dist.Normal(0.5 * x - 0.6 * y, 0.5))
        y = pyro.sample(f"y_{t}", dist.Normal(x + 0.2 * y, 0.7), obs=data[t])


def two_lags(data):
    older = old = 0.0
    for t in pyro.markov(range(len(data)), history=2):
        older, old = old, pyro.sample(f"x_{t}", dist.Normal(0.7 * old - 0.5 * older, 0.5))
        pyro.sample(f"y_{t}", dist.Normal(old - 0.4 * older, 0.7), obs=data[t])


def seasons(data):
    recent = deque([torch.tensor(0.5), torch.tensor(-1.0), torch.tensor(0.2)], maxlen=3)
    for t in pyro.markov(range(len(data)), history=3):
        recent.append(pyro.sample(f"s_{t}", dist.Normal(recent[0], 0.5)))
        pyro.sample(f"y_{t}", dist.Normal(recent[-1], 0.7), obs=data[t])


def running_sums(data):
    level, seen = torch.zeros(()), torch.zeros(())
    for t in pyro.markov(range(len(data))):
        level += pyro.sample(f"shock_{t}", dist.Normal(0.1 * seen, 0.4))
        signal = pyro.deterministic(f"signal_{t}", 0.9 * level)
        seen = seen + pyro.sample(f"y_{t}", dist.Normal(signal, 0.7), obs=data[t])


def kept_in_a_tensor(data):
    x = torch.zeros(len(data) + 1)
    for t in pyro.markov(range(1, len(data) + 1)):
        x[t] = pyro.sample(f"x_{t}", dist.Normal(0.5 * x[t - 1], 0.5))
        pyro.sample(f"y_{t}", dist.Normal(x[t], 0.7), obs=data[t - 1])


def kept_in_a_list(data):
    xs = [torch.tensor(0.0)]
    for t, y in enumerate(pyro.markov(data)):
        xs.append(pyro.sample(f"x_{t}", dist.Normal(0.5 * xs[t], 0.5)))
        pyro.sample(f"y_{t}", dist.Normal(xs[-1], 0.7), obs=y)
    return torch.stack(xs[1:]) - data


def branches(data):
    calm, wild = pyro.param("calm", torch.tensor(0.3)), pyro.param("wild", torch.tensor(0.9))
    x = torch.tensor(0.0)
    for t in pyro.markov(range(len(data))):
        if data[t] > 0:
            x = 1.0 - x
        x = pyro.sample(f"x_{t}", dist.Normal(x, calm if t < 4 else wild))
        if t == 3:
            x = x + pyro.sample("jump", dist.Normal(0.5, 1.0))
        if t % 3:
            pyro.sample(f"y_{t}", dist.Normal(x, 0.7), obs=data[t])


def vectors(data):
    turn = torch.tensor([[0.6, 0.3], [-0.3, 0.6]])
    x = torch.zeros(2)
    for t in pyro.markov(range(len(data))):
        noise = torch.tensor([[0.4, 0.1], [0.1, 0.3]])
        x = pyro.sample(f"x_{t}", dist.MultivariateNormal(turn @ x, noise))
        with pyro.plate(f"sensors_{t}", 3):
            pyro.sample(f"y_{t}", dist.Normal(x[0], 1.5), obs=data[t])
        pyro.sample(f"z_{t}", dist.Normal(x.sum(), 1.0), obs=data[t, 0])
        pyro.factor(f"tilt_{t}", -0.1 * x[1] ** 2)


def panel(data):
    with pyro.plate("series", data.shape[1]):
        offset = pyro.sample("offset", dist.Normal(0.0, 0.3))
        x = 0.0
        for t in pyro.markov(range(len(data))):
            x = pyro.sample(f"x_{t}", dist.Normal(0.5 * x, 0.5))
            with poutine.scale(scale=0.8):
                pyro.sample(f"y_{t}", dist.Normal(x + offset, 0.9), obs=data[t])


def two_loops(data):
    for name, sign in [("a", 1), ("b", -1)]:
        x = 0.0
        for t in pyro.markov(range(len(data))):
            x = pyro.sample(f"{name}_{t}", dist.Normal(0.5 * sign * x, 0.5))
            pyro.sample(f"of_{name}_{t}", dist.Normal(x, 0.7), obs=data[t])
    pyro.sample("after", dist.Normal(0.0, 1.0), obs=data.mean())


GAUSSIAN = {
    autoregression: (DATA,),
    own_first_step: (DATA,),
    first_step_before_the_loop: (DATA,),
    unobserved_start: (PANEL,),
    covariates: (DATA, PANEL),
    feedback: (DATA,),
    two_lags: (DATA,),
    seasons: (DATA,),
    running_sums: (DATA,),
    kept_in_a_tensor: (DATA,),
    kept_in_a_list: (DATA,),
    branches: (DATA,),
    vectors: (PANEL,),
    panel: (PANEL,),
    two_loops: (DATA,),
}

_ENUMERATE = {"enumerate": "parallel"}


def tune_by_tune(tunes, lengths):
    keys = pyro.plate("keys", 5, dim=-1)
    for i in pyro.plate("tunes", len(tunes)):
        tune, chord = tunes[i, : lengths[i]], 0
        for t in pyro.markov(range(lengths[i])):
            chord = pyro.sample(f"chord_{i}_{t}", dist.Categorical(MOVES[chord]), infer=_ENUMERATE)
            with keys:
                sounding = dist.Bernoulli(NOTES[0][chord.squeeze(-1)])
                pyro.sample(f"notes_{i}_{t}", sounding, obs=tune[t])


def tunes_together(tunes, lengths, size=None):
    moves = pyro.param("moves", MOVES, constraint=dist.constraints.simplex)
    keys = pyro.plate("keys", 5, dim=-1)
    with pyro.plate("tunes", len(tunes), size, dim=-2) as rows:
        lengths, chord = lengths[rows], 0
        for t in pyro.markov(range(lengths.max())):
            with poutine.mask(mask=(t < lengths).unsqueeze(-1)):
                chord = pyro.sample(f"chord_{t}", dist.Categorical(moves[chord]), infer=_ENUMERATE)
                with keys:
                    sounding = dist.Bernoulli(NOTES[0][chord.squeeze(-1)])
                    pyro.sample(f"notes_{t}", sounding, obs=tunes[rows, t])


def held_notes(tunes):
    keys = pyro.plate("keys", 5, dim=-1)
    with pyro.plate("tunes", len(tunes), dim=-2) as rows:
        chord, held = 0, 0
        for t in pyro.markov(range(tunes.shape[1])):
            chord = pyro.sample(f"chord_{t}", dist.Categorical(MOVES[chord]), infer=_ENUMERATE)
            with keys as key:
                sounding = dist.Bernoulli(NOTES[chord, held, key])
                held = pyro.sample(f"notes_{t}", sounding, obs=tunes[rows, t]).long()


def two_voices(tunes):
    """The plate of the sequences is to the right of the plate inside the step."""
    keys = pyro.plate("keys", 5, dim=-2)
    with pyro.plate("tunes", len(tunes), dim=-1):
        high, low = 0, 1
        for t in pyro.markov(range(tunes.shape[1])):
            high = pyro.sample(f"high_{t}", dist.Categorical(MOVES[high]), infer=_ENUMERATE)
            low = pyro.sample(f"low_{t}", dist.Categorical(MOVES.flip(0)[low]), infer=_ENUMERATE)
            with keys as key:
                sounding = dist.Bernoulli(NOTES[high, low, key[:, None]])
                pyro.sample(f"notes_{t}", sounding, obs=tunes[:, t].T)


def by_logits(tunes):
    """A draw from these distributions computes their probabilities, and keeps them."""
    chord, loud = 0, torch.tensor(0.0)
    for t in pyro.markov(range(tunes.shape[1])):
        moves = dist.Categorical(logits=3 * MOVES.log()[chord])
        chord = pyro.sample(f"chord_{t}", moves, infer=_ENUMERATE)
        loud = pyro.sample(f"loud_{t}", dist.Bernoulli(logits=6 * loud - 3), infer=_ENUMERATE)
        pyro.sample(f"y_{t}", dist.Normal(chord + loud, 0.7), obs=tunes[0, t].sum() - 2)


DISCRETE = {
    by_logits: (TUNES,),
    tune_by_tune: (TUNES, LENGTHS),
    tunes_together: (TUNES, LENGTHS),
    held_notes: (TUNES,),
    two_voices: (TUNES,),
}


class DeepMarkov(nn.Module):
    def __init__(self):
        super().__init__()
        self.move = nn.Sequential(nn.Linear(2, 3), nn.ReLU(), nn.Linear(3, 4))
        self.emit = nn.Linear(2, 5)
        self.start = nn.Parameter(torch.zeros(2))

    def forward(self, tunes, lengths, annealing=1.0):
        pyro.module("net", self)
        valid = torch.arange(tunes.shape[1]) < lengths[:, None]
        z = self.start.expand(len(tunes), 2)
        with pyro.plate("tunes", len(tunes)):
            for t in pyro.markov(range(1, tunes.shape[1] + 1)):
                loc, spread = self.move(z).chunk(2, -1)
                law = dist.Normal(loc, nn.functional.softplus(spread))
                with poutine.scale(scale=annealing):
                    z = pyro.sample("z_%d" % t, law.mask(valid[:, t - 1 : t]).to_event(1))  # noqa: UP031
                law = dist.Bernoulli(self.emit(z).sigmoid()).mask(valid[:, t - 1 : t])
                pyro.sample("notes_{}".format(t), law.to_event(1), obs=tunes[:, t - 1, :])  # noqa: UP032


class Recurrent(nn.Module):
    def __init__(self, kind):
        super().__init__()
        self.rnn, self.read = kind(1, 2), nn.Linear(2, 1)

    def forward(self, data):
        pyro.module("net", self)
        memory, out = None, torch.zeros(data.shape[1], 2)
        with pyro.plate("series", data.shape[1]):
            for t in pyro.markov(range(len(data))):
                x = pyro.sample(f"x_{t}", dist.Normal(self.read(out)[:, 0], 0.5))
                if isinstance(self.rnn, nn.RNNBase):
                    out, memory = self.rnn(x[None, :, None], memory)
                    out = out[0]
                else:
                    out = memory = self.rnn(x[:, None], memory)
                pyro.sample(f"y_{t}", dist.Normal(x + out.sum(-1), 0.7), obs=data[t])


def epidemic(cases):
    spread = pyro.sample("spread", dist.Uniform(0.5, 0.9))
    well, ill = torch.tensor(95.0), torch.tensor(5.0)
    for day, reported in pyro.markov(enumerate(cases)):
        infected = pyro.sample(f"infected_{day}", dist.Binomial(well, spread * ill / 100))
        cured = pyro.sample(f"cured_{day}", dist.Binomial(ill, 0.2))
        well = pyro.deterministic(f"well_{day}", well - infected)
        ill = pyro.deterministic(f"ill_{day}", ill + infected - cured)
        pyro.sample(f"cases_{day}", dist.Poisson(0.5 * infected + 0.1), obs=reported)


def transformed(data):
    x = torch.tensor(1.0)
    for t in pyro.markov(range(len(data))):
        x = pyro.sample(f"x_{t}", dist.LogNormal(0.5 * x.log(), 0.3))
        share = pyro.sample(f"share_{t}", dist.Beta(1 + x, 2.0))
        shifted = dist.transforms.AffineTransform(x, share + 0.5)
        law = dist.TransformedDistribution(dist.StudentT(4.0), [shifted])
        pyro.sample(f"y_{t}", law, obs=data[t], obs_mask=data[t] < 1)


NONLINEAR = {
    "deep Markov": lambda: (DeepMarkov(), (TUNES, LENGTHS)),
    "GRU cell": lambda: (Recurrent(nn.GRUCell), (PANEL,)),
    "LSTM": lambda: (Recurrent(nn.LSTM), (PANEL,)),
    "epidemic": lambda: (epidemic, (torch.tensor([1.0, 2, 2, 4, 3, 6, 5]),)),
    "transformed": lambda: (transformed, (DATA,)),
}
