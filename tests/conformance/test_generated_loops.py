"""The random programs of `test_generated_programs`, each written as one loop and marginalized."""

import warnings
from dataclasses import replace

import pyro
import pytest
from pyro import poutine

from tests.conformance.test_generated_programs import SEEDS, STEPS, Program, assert_close
from torchsmc import CompileWarning
from torchsmc.pyro import marginalize
from torchsmc.pyro.hmm import filter_arguments


def as_one_loop(program):
    """Return a program's loop. Its latent sites lose their masks, which may only pad.

    A site with `obs_mask=` loses its scale, since the oracle leaves its imputed values out.
    """
    changes = {"latent": {"masks": []}, "obs_mask": {"scale": None}}
    for method, sites in program.sites.items():
        program.sites[method] = [replace(site, **changes.get(site.kind, {})) for site in sites]

    def loop():
        x = None
        for t in pyro.markov(range(STEPS)):
            for method in ("transition" if t else "initial", "likelihood"):
                parents = sum(site.summary(x[site.name]) for site in program.state) if x else 0
                drawn = {}
                for site in program.sites[method]:
                    name = site.name if site.kind in ("latent", "y") else site.name + method
                    kind = "obs" if site.kind == "y" else site.kind
                    value = replace(site, name=f"{name}_{t}", kind=kind, is_numbered=False).run(
                        parents, t, False
                    )
                    if site.kind == "latent":
                        drawn[site.name] = value
                    if site.kind in ("latent", "y"):
                        parents = parents + site.summary(value)
                x = drawn or x

    return loop


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS[: max(len(SEEDS) // 4, 1)])
def test_the_weight_of_a_particle_is_pyros_density_over_that_of_its_draws(seed):
    program = Program(seed)
    marginal = marginalize(as_one_loop(program), 1, compile=seed % 2 == 1)
    with warnings.catch_warnings():
        warnings.simplefilter("error", CompileWarning)
        poutine.trace(marginal).get_trace()
        site = poutine.trace(marginal).get_trace().nodes["markov"]
        y, inputs = filter_arguments(site["fn"], site["value"])
        result = site["fn"].pf.run(y, inputs=inputs)
    joint, drawn = program.oracle({x.name: result.mean[x.name] for x in program.state})
    assert_close(result.log_likelihood_increments, joint - drawn)
