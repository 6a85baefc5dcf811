"""Gives any row the optional methods that some filters need."""

from functools import cache

import pyro
import torch
from pyro import poutine

from tests.conformance.base import STEPS, overrides
from torchsmc.model.initial_call import call_initial

_LEAVES_THE_LAWS_ALONE = {"start", "push", "has_inputs", "missing", "readings", "series_shape"}


@cache
def guided(row):
    """Return the row with proposals, which are its own draws shifted, and with a lookahead."""

    class Guided(row):
        def __init__(self, theta):
            super().__init__(theta)
            self.guide = row(theta, nudge=0.2)

        def initial_proposal(self, y, step):
            return call_initial(self.guide, step)

        def proposal(self, state, y, step):
            return self.guide.transition(state, step)

        def lookahead(self, state, y, step):
            return -0.15 * (self.level(self.read(state)) - 0.4 * step.t) ** 2

    return Guided


@cache
def adapted(row):
    """Return the row with an exact predictive and optimal proposal, if it has `Plain`'s laws."""
    if overrides(row).keys() - _LEAVES_THE_LAWS_ALONE:
        return row

    class Adapted(row):
        def predictive(self, x, step):
            scale = (self.noise() ** 2 + self.sensor_noise(step) ** 2).sqrt()
            return self.dist.Normal(self.signal(self.drift(x, step)), scale)

        def optimal_proposal(self, x, y, step):
            predictive = self.predictive(x, step)
            gain = self.noise() ** 2 / predictive.variance
            mean = self.drift(x, step) + gain * (y - predictive.mean)
            return self.dist.Normal(mean, self.noise() * (1 - gain).sqrt())

    return Adapted


@cache
def fits_a_program(row):
    """Return whether `Program` can express the row.

    Pyro's filter takes one series, has its particles left of any plate, and cannot integrate out a
    part of a site. An observation needs a site, and the steps have no times.
    """
    if row.has_times:
        return False
    model = row(torch.tensor(0.0))
    gaps = model.seen_readings().isnan()
    splits_a_site = not isinstance(model.y(), dict) and (gaps.any(-1) != gaps.all(-1)).any()
    with poutine.trace() as traced:
        step = model.true_step(0)
        law = model.likelihood(_sampled("x", call_initial(model, step)), step)
    has_site = not isinstance(law, torch.Tensor) or "y" in traced.trace
    return has_site and not (row.series_shape or row.has_plates or splits_a_site)


def _as_site(law):
    """Return a distribution that `pyro.sample` takes."""
    if isinstance(law, pyro.distributions.Distribution):
        return law
    law.__class__ = _with_mixin(type(law))
    return law


@cache
def _with_mixin(kind):
    mixin = pyro.distributions.torch_distribution.TorchDistributionMixin
    return type(kind.__name__, (kind, mixin), {})


def _sampled(name, output):
    """Return the value of what a method returned, with a site for each distribution in it."""
    if isinstance(output, dict):
        return {key: _sampled(f"{name}.{key}", part) for key, part in output.items()}
    return output if isinstance(output, torch.Tensor) else pyro.sample(name, _as_site(output))


class Program:
    """A row as a program for `SMCFilter`."""

    def __init__(self, model, size):
        self.model, self.size = model, size
        y = model.y()
        self.y = y if isinstance(y, dict) else {"y": y}

    def init(self, state):
        self._store(state, _sampled("state", call_initial(self.model, self.model.true_step(0))))
        self._observe(state, 0)

    def step(self, state, t):
        following = self.model.transition(self.load(state), self.model.true_step(t))
        self._store(state, _sampled("state", following))
        self._observe(state, t)

    def load(self, state):
        return state["only"] if "only" in state else dict(state)

    def _store(self, state, value):
        for key, part in (value if isinstance(value, dict) else {"only": value}).items():
            state[key] = part if part.dim() else part.expand(self.size)

    def _observe(self, state, t):
        seen = {name: rows[t] for name, rows in self.y.items() if not rows[t].isnan().any()}
        with poutine.condition(data=seen):
            output = self.model.likelihood(self.load(state), self.model.true_step(t))
            for name, law in (output if isinstance(output, dict) else {"y": output}).items():
                if isinstance(law, torch.distributions.Distribution) and name in seen:
                    pyro.sample(name, _as_site(law))


def as_one_loop(model):
    """Run a row as a Pyro user would write it: one `pyro.markov` loop, with `obs=`."""
    y = model.y() if isinstance(model.y(), dict) else {"y": model.y()}
    given = {
        f"{name}_{t}": row
        for name, rows in y.items()
        for t, row in enumerate(rows)
        if not row.isnan().any()
    }
    state = None
    with poutine.condition(data=given):
        for t in pyro.markov(range(STEPS)):
            with _Numbered(t):
                step = model.true_step(t)
                state = _sampled(
                    "x", model.transition(state, step) if t else call_initial(model, step)
                )
                output = model.likelihood(state, step)
                for name, law in (output if isinstance(output, dict) else {"y": output}).items():
                    if isinstance(law, torch.distributions.Distribution):
                        pyro.sample(name, _as_site(law))


@cache
def fits_a_loop(row):
    """Return whether Pyro's density of `as_one_loop` is the row's.

    It is not if the row draws outside its sites, or masks a latent one.
    """
    if not fits_a_program(row):
        return False
    model = row(torch.tensor(0.0))
    first = poutine.trace(as_one_loop).get_trace(model)
    second = poutine.trace(poutine.replay(as_one_loop, first)).get_trace(model)
    latent = [first.nodes[name] for name in first.stochastic_nodes if "_unobserved" not in name]
    is_masked = any(site["mask"] is not None or hasattr(site["fn"], "_mask") for site in latent)
    return not is_masked and bool(first.log_prob_sum() == second.log_prob_sum())


class _Numbered(poutine.messenger.Messenger):
    """Adds the step to the names of sites."""

    def __init__(self, t):
        super().__init__()
        self.t = t

    def _pyro_sample(self, message):
        message["name"] += f"_{self.t}"
