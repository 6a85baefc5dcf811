"""Random Pyro programs, whose density must be Pyro's own, eagerly and compiled.

The one exception is a masked latent site: it is drawn from its distribution, and so is scored by
it. `TORCHSMC_CASES=500` tries that many programs.
"""

import os
import random
import warnings
from contextlib import ExitStack
from dataclasses import dataclass

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine

from torchsmc import BootstrapFilter, CompileWarning, StateSpaceModel, Step
from torchsmc.data.series import Data
from torchsmc.engine.run import Run
from torchsmc.model.joint_density import StepDensity

FIRST = 10_000 * int(os.environ.get("TORCHSMC_TEST_SEED", "0"))
SEEDS = range(FIRST, FIRST + int(os.environ.get("TORCHSMC_CASES", "24")))
STEPS = 4

FAMILIES = {
    "normal": lambda h: dist.Normal(h, 0.8),
    "log-normal": lambda h: dist.LogNormal(0.3 * h, 0.5),
    "bernoulli": lambda h: dist.Bernoulli(logits=h),
    "poisson": lambda h: dist.Poisson(h.exp()),
    "categorical": lambda h: dist.Categorical(logits=h[..., None] * torch.arange(3.0)),
    "vector": lambda h: dist.Normal(h[..., None] + torch.arange(2.0), 1.2).to_event(1),
    "correlated": lambda h: dist.MultivariateNormal(
        h[..., None] * torch.ones(2), scale_tril=torch.tensor([[1.0, 0.0], [0.5, 0.7]])
    ),
}


@dataclass
class Site:
    """One statement. Its kind is "latent", "y", "obs", "obs_mask" or "factor".

    The tables have a row for each step, and then the shape of the plates.
    """

    name: str
    kind: str
    family: str
    plates: tuple
    is_numbered: bool
    uses_parents: bool
    offsets: torch.Tensor
    data: torch.Tensor
    seen: torch.Tensor
    masks: list
    scale: object

    @classmethod
    def random(cls, rng, name, kind, may_branch):
        plates = rng.choice([(), (), (3,), (5,), (2, 3), (3, 5)])
        family = rng.choice(list(FAMILIES))
        offsets = 0.5 * torch.randn(STEPS, *plates)
        sorts = ["tensor", "scalar", "method", "method bool", *["bool"] * may_branch]
        masks = []
        for sort in rng.sample(sorts, rng.choice([0, 0, 1, 1, 2])):
            shape = plates[rng.randint(0, len(plates)) :] if sort in ("tensor", "method") else ()
            masks.append((sort, torch.rand(STEPS, *shape) < 0.6, rng.randrange(3)))
        scale = rng.choice([None, None, None, 0.5, 0.5 + torch.rand(plates[-1:])])
        data, seen = FAMILIES[family](offsets).sample(), torch.rand(STEPS, *plates) < 0.6
        is_numbered, uses_parents = rng.random() < 0.4, rng.random() < 0.85
        return cls(
            name, kind, family, plates, is_numbered, uses_parents, offsets, data, seen, masks, scale
        )

    def run(self, parents, t, as_oracle):
        """Make the statement, given a number for each particle that sums up its parents."""
        h = self.offsets[t]
        if self.uses_parents and isinstance(parents, torch.Tensor):
            h = h + parents.tanh()[(..., *[None] * len(self.plates))]
        distribution, scale, name = FAMILIES[self.family](h), self.scale, self.name
        with ExitStack() as stack:
            for dim in range(-len(self.plates), 0):
                stack.enter_context(pyro.plate(f"{name} {-dim * 'i'}", self.plates[dim], dim=dim))
            for sort, table, phase in self.masks:
                mask = t % 3 != phase if "bool" in sort else table[t]
                if as_oracle and self.kind == "latent":  # The exception: the mask only unscales.
                    scale = scale if scale is None else torch.where(torch.as_tensor(mask), scale, 1)
                elif "method" not in sort:
                    stack.enter_context(poutine.mask(mask=mask))
                elif self.kind != "factor":
                    distribution = distribution.mask(mask)
            if scale is not None:
                stack.enter_context(poutine.scale(scale=scale))
            if self.kind == "factor":
                return pyro.factor(name, -h * h)
            obs = self.data[t] if "obs" in self.kind else None
            obs_mask = self.seen[t] if self.kind == "obs_mask" else None
            if self.is_numbered and not as_oracle:
                return pyro.sample(f"{name}_{t}", distribution, obs=obs, obs_mask=obs_mask)
            return pyro.sample(name, distribution, obs=obs, obs_mask=obs_mask)

    def summary(self, value):
        """Return one number for each particle."""
        dims = self.data.dim() - 1
        return 0.4 * (value.float().flatten(-dims).mean(-1) if dims else value.float())


class Program:
    """A random model, and data for it."""

    def __init__(self, seed):
        torch.manual_seed(seed)
        rng = random.Random(seed)
        self.may_branch = seed % 3 == 0  # A Python bool in `poutine.mask` is a branch on the step.

        def some(kinds, names):
            return [Site.random(rng, name, rng.choice(kinds), self.may_branch) for name in names]

        def with_weights(sites):
            sites = list(sites)
            for site in some(["obs", "obs_mask", "factor"], "uv"[: rng.randint(0, 2)]):
                sites.insert(rng.randint(0, len(sites)), site)
            return sites

        self.state = some(["latent"], "abc"[: rng.randint(1, 3)])
        self.observed = some(["y"], "pq"[: rng.randint(1, 2)])
        first = [Site(**vars(site) | {"is_numbered": False}) for site in self.state]
        self.sites = {
            "initial": with_weights(first),
            "transition": with_weights(self.state),
            "likelihood": with_weights(self.observed),
        }
        self.y = {site.name: site.data for site in self.observed}

    def call(self, method, x, t, as_oracle=False):
        parents = sum(site.summary(x[site.name]) for site in self.state) if x else 0
        state = {}
        for site in self.sites[method]:
            value = site.run(parents, t, as_oracle)
            if site.kind == "latent":
                state[site.name] = value
            if site.kind in ("latent", "y"):
                parents = parents + site.summary(value)
        return state or None

    def model(self):
        return StateSpaceModel.from_functions(
            lambda: self.call("initial", None, 0),
            lambda x, step: self.call("transition", x, step.t),
            lambda x, step: self.call("likelihood", x, step.t),
        )

    def oracle(self, path):
        """Return Pyro's log joint density of each step, and the part that the draws account for."""
        joint, drawn = torch.zeros(STEPS), torch.zeros(STEPS)
        for t in range(STEPS):
            x = {site.name: path[site.name][t].to(site.data.dtype) for site in self.state}
            before = {name: path[name][t - 1] for name in x} if t else None
            given = poutine.condition(self.call, x | {k: y[t] for k, y in self.y.items()})
            for method, argument in [("transition" if t else "initial", before), ("likelihood", x)]:
                trace = poutine.trace(given).get_trace(method, argument, t, as_oracle=True)
                # The values that `obs_mask=` imputes are not in the path: they integrate to one.
                joint[t] += trace.log_prob_sum(lambda name, _: not name.endswith("_unobserved"))
                for name in x.keys() & trace.nodes.keys():
                    drawn[t] += trace.nodes[name]["fn"].log_prob(x[name]).sum()
        return joint, drawn


def assert_close(found, expected):
    torch.testing.assert_close(found.float(), expected, rtol=1e-4, atol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_the_joint_density_of_a_path_is_pyros(seed):
    program = Program(seed)
    run = Run.of(BootstrapFilter(program.model(), 2), Data.read(program.y))
    paths = {
        site.name: FAMILIES[site.family](site.offsets).sample([3]) for site in program.state
    }  # Each has the shape (paths, steps, *event).
    found = []
    for t in range(STEPS):
        before, x = ({name: value[:, s] for name, value in paths.items()} for s in (t - 1, t))
        density = StepDensity(run.model, before if t else None, Step(t))
        found.append(density.log_joint(x, run.series[t][0]).expand(3))
    for i, ours in enumerate(torch.stack(found, 1)):
        assert_close(ours, program.oracle({name: x[i] for name, x in paths.items()})[0])


@pytest.mark.parametrize("compile", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("seed", SEEDS)
def test_the_weight_of_a_particle_is_pyros_density_over_that_of_its_draws(seed, compile):
    program = Program(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore" if program.may_branch else "error", CompileWarning)
        result = BootstrapFilter(program.model(), 1, compile=compile).run(program.y)
    joint, drawn = program.oracle(result.mean)  # The mean of one particle is its path.
    assert_close(result.log_likelihood_increments, joint - drawn)
