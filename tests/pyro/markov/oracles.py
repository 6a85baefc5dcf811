"""Exact answers from Pyro's own density of a program, and the estimates to compare with them."""

import math

import torch
from pyro import poutine
from pyro.infer import TraceEnum_ELBO
from pyro.poutine.util import prune_subsample_sites

from torchsmc.pyro import ParticleHMM

GLOBALS = {
    "pull": torch.tensor(0.6),
    "spread": torch.tensor(0.7),
    "offset": torch.tensor([0.2, -0.1, 0.4]),
}


def trace_of(program, *args):
    """Trace a program with the sites outside its loop fixed."""
    return prune_subsample_sites(
        poutine.trace(poutine.condition(program, GLOBALS)).get_trace(*args)
    )


def gaussian_posterior(program, *args):
    """Return the log evidence of a linear Gaussian program, and the mean of each latent site."""
    trace = trace_of(program, *args)
    shapes = {name: trace.nodes[name]["value"].shape for name in trace.stochastic_nodes}

    def unpack(flat):
        parts = flat.split([shape.numel() for shape in shapes.values()])
        return {name: x.reshape(shapes[name]) for name, x in zip(shapes, parts, strict=True)}

    def log_joint(flat):
        return trace_of(poutine.condition(program, unpack(flat)), *args).log_prob_sum()

    def slope(flat):
        return torch.autograd.grad(log_joint(flat.requires_grad_()), flat)[0]

    basis = torch.eye(sum(shape.numel() for shape in shapes.values()))
    at_zero = slope(0 * basis[0])
    precision = torch.stack([at_zero - slope(row.clone()) for row in basis])
    mean = torch.linalg.solve(precision, at_zero)
    volume = 0.5 * (len(basis) * math.log(2 * math.pi) - precision.logdet())
    return (log_joint(mean) + volume).detach(), unpack(mean)


def enumerated_evidence(program, *args):
    """Return the log evidence of a program whose latent sites are discrete."""
    return -TraceEnum_ELBO(max_plate_nesting=2).loss(program, lambda *_: None, *args)


def hmm_sites(trace):
    return {k: x for k, x in trace.nodes.items() if isinstance(x.get("fn"), ParticleHMM)}


def estimates(marginal, *args, count=200):
    """Return independent estimates of a marginal program's log density, from one call of it."""
    trace = trace_of(marginal, *args)
    sites = hmm_sites(trace)
    total = trace.log_prob_sum(lambda name, _: name not in sites)
    for site in sites.values():
        copies = site["fn"].expand((count, *site["fn"].batch_shape))
        total = total + copies.log_prob(site["value"]).reshape(count, -1).sum(1) * site["scale"]
    return total.detach()


def assert_unbiased(log_estimates, exact):
    """Assert that estimates of the evidence average to it, with a standard error under 5%."""
    ratios = (log_estimates - exact).double().exp()
    error = ratios.std() / math.sqrt(len(ratios))
    assert error < 0.05
    assert abs(ratios.mean() - 1) < 4.8 * error + 1e-4
