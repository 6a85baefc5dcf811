"""The columns of the samplers, the fits and the Pyro plug-in.

A chain starts from an exact draw of the parameter, and then runs for long enough to forget it. So
many short chains in one batch are independent replicates, and a wrong target still shows.
"""

from functools import partial

import pyro
import torch
from pyro.infer import MCMC

import torchsmc
from tests.conformance.adapters import Program, as_one_loop, fits_a_loop, fits_a_program, guided
from tests.conformance.base import PRIOR, STEPS, THETA
from tests.conformance.cell import Column, Estimate, Filter
from tests.conformance.columns_filters import (
    COPIES,
    bias,
    future_inputs,
    likelihood,
    means,
    resampled_by,
    score,
)
from torchsmc import learning
from torchsmc.tensors.pytree import tree_map

PRIORS = {"theta": PRIOR}


def _posterior(cell, draws):
    """Compare independent runs of draws, `(runs, draws)`, with the posterior's mean and sd."""
    mean, sd = cell.exact.posterior_mean, cell.exact.posterior_sd
    # To first order, this is half the exact sd plus the error of the draws' sd.
    spread = (draws - mean).square().mean(1) / (2 * sd)
    return [
        Estimate.of("parameter", draws.mean(1), mean),
        Estimate.of("parameter's sd", spread, sd / 2),
    ]


def _chains(cell, sampler, count=128):
    start = {"theta": cell.exact.draw_posterior(count)}
    sizes = {"num_samples": 12, "warmup_steps": 12, "num_chains": count}
    return sampler(PRIORS, cell.build, cell.y, inputs=cell.inputs, initial_params=start, **sizes)


def pmmh(cell):
    return _posterior(cell, _chains(cell, learning.pmmh).samples["theta"])


def particle_gibbs(cell):
    chains = _chains(cell, learning.particle_gibbs, 192)
    paths = cell.read(chains.states).double().mean(1)
    smoothed = Estimate.of("smoothed means", paths, cell.exact.posterior_smoothed)
    return [*_posterior(cell, chains.samples["theta"]), smoothed]


def conditional_filter(cell, ancestor_sampling=True):
    """Start from the poor paths of a filter of two particles, which six sweeps must correct."""
    theta = cell.theta(1024)
    poor = torchsmc.BootstrapFilter(cell.row(theta), 2)
    path = poor.smooth(cell.y, num_paths=1, method="genealogy", inputs=cell.inputs).paths
    path, pf, visited = tree_map(lambda part: part[:, 0], path), cell.filter(theta), []
    for _ in range(8):
        path = learning.conditional_filter(
            pf, cell.y, path, ancestor_sampling=ancestor_sampling, inputs=cell.inputs
        )
        visited.append(cell.read(path).double())
    return [means("smoothed means", sum(visited[5:]) / 3, cell.exact.smoothed, 0.02)]


def smc2(cell):
    """One run has no replicates. Its errors are taken as those of a quarter as many exact draws."""
    result = learning.smc2(PRIORS, cell.build, cell.y, num_samples=3000, inputs=cell.inputs)
    exact, error = cell.exact, torch.tensor(4 / 3000).sqrt()
    sd = exact.posterior_sd
    return [
        Estimate("parameter", result.mean["theta"][-1] - exact.posterior_mean, sd * error),
        Estimate("parameter's sd", result.variance["theta"][-1].sqrt() - sd, sd * error),
        Estimate("log-likelihood", result.log_evidence - exact.log_evidence, error),
    ]


def at_theta():
    """Return a posterior that is certain of `THETA`."""
    return learning.Chains(
        samples={"theta": torch.full((2, 2), THETA)}, acceptance_rate=torch.ones(2)
    )


def posterior_paths(cell):
    result = learning.smooth(at_theta(), cell.build, cell.y, num_paths=2000, inputs=cell.inputs)
    return [means("smoothed means", cell.read(result.paths), cell.exact.smoothed, bias(cell))]


def posterior_forecast(cell):
    inputs = {"inputs": cell.inputs, "future_inputs": future_inputs(cell)}
    future = learning.forecast(
        at_theta(), cell.build, cell.y, **cell.example.future(), num_samples=2000, **inputs
    )
    return [Estimate.of("forecast", cell.read(future.states)[0], cell.exact.forecast, bias(cell))]


def iterated_filtering(cell):
    """A search this short ends within 0.05 of the maximum, on average over its starts."""
    sizes = {"num_starts": 32, "num_iterations": 15, "num_replicates": 4}
    fit = learning.iterated_filtering(
        PRIORS, cell.build, cell.y, inputs=cell.inputs, compile=cell.backend.compile, **sizes
    )
    ends = fit.estimates["theta"]
    return [
        Estimate.of("parameter", ends, cell.exact.maximiser, 0.05),
        likelihood(fit.log_likelihoods, cell.exact.log_likelihood_at(ends)),
    ]


def profile(cell):
    """The parameter is the profiled value plus a small shift, which is maximised over."""
    curve = learning.profile(
        "value",
        cell.exact.maximiser.float() + torch.linspace(-0.6, 0.6, 25),
        {"shift": pyro.distributions.Uniform(-0.02, 0.02)},
        lambda parameters: cell.filter(parameters["value"] + parameters["shift"]),
        cell.y,
        inputs=cell.inputs,
        compile=cell.backend.compile,
        num_starts=1,
        num_iterations=3,
    )
    exact = cell.exact.log_likelihood_at(curve.estimates["value"] + curve.estimates["shift"])
    return [likelihood(curve.log_likelihoods, exact)]


def _duration(cell):
    return cell.y if cell.row.has_times else STEPS


def _hmm(cell, theta):
    return torchsmc.pyro.ParticleHMM(cell.filter(theta), _duration(cell), inputs=cell.inputs)


def _value(cell):
    """Return the data with time after the batch, as Pyro has it."""
    if cell.row.has_times:
        return cell.y
    return tree_map(lambda rows: rows.movedim(0, len(cell.row.series_shape)), cell.y)


def hmm(cell):
    theta = cell.theta(COPIES).requires_grad_()
    return score(cell, theta, _hmm(cell, theta).log_prob(_value(cell)))


def prepared_hmm(cell):
    example = cell.placed({"theta": torch.tensor(THETA)})
    prepared = torchsmc.prepare(cell.build, example, cell.y, inputs=cell.inputs)
    theta = cell.theta(COPIES).requires_grad_()
    distribution = torchsmc.pyro.ParticleHMM(prepared, _duration(cell), params={"theta": theta})
    return score(cell, theta, distribution.log_prob(_value(cell)))


def _program(cell, shape=()):
    theta = pyro.sample("theta", PRIOR)
    pyro.sample("data", _hmm(cell, theta.expand(shape)), obs=_value(cell))


def pyro_pmmh(cell):
    """There is one chain, so the replicates are stretches of it."""
    kernel = torchsmc.pyro.PMMH(partial(_program, cell))
    mcmc = MCMC(kernel, num_samples=600, warmup_steps=60, disable_progbar=True)
    mcmc.run()
    return _posterior(cell, mcmc.get_samples()["theta"].view(30, -1))


def _after_a_fit(cell, function, **given):
    program = partial(_program, cell, cell.theta(2000).shape)
    return function(program, {"theta": torch.tensor([THETA])}, **given)["data"]


def pyro_states(cell, function, quantity):
    by_copy = cell.read(_after_a_fit(cell, getattr(torchsmc.pyro, function)))[0].movedim(-1, 1)
    exact = cell.exact.smoothed if quantity == "smoothed means" else cell.exact.filtered
    return [Estimate.of(quantity, by_copy, exact, bias(cell))]


def pyro_forecast(cell):
    sizes = {"num_samples": 1, "future_inputs": future_inputs(cell)}
    when = cell.example.future()
    sizes |= {"num_steps": when.get("num_steps"), "future_times": when.get("times")}
    future = _after_a_fit(cell, torchsmc.pyro.forecast, **sizes)
    by_copy = cell.read(future.states)[0, 0]
    return [Estimate.of("forecast", by_copy, cell.exact.forecast, bias(cell))]


def marginalized(cell):
    """The first call has another parameter, so the second is one that is recognised."""

    def program(theta):
        with pyro.plate("copies", COPIES):
            as_one_loop(cell.model(theta))

    size, theta = cell.column.filter.size, cell.theta(COPIES).requires_grad_()
    marginal = pyro.poutine.trace(
        torchsmc.pyro.marginalize(program, size, compile=cell.backend.compile)
    )
    marginal.get_trace((theta.detach() + 0.3).requires_grad_())
    site = marginal.get_trace(theta).nodes["markov"]
    return score(cell, theta, site["fn"].log_prob(site["value"]))


def smcfilter(cell, size, resampler):
    program = Program(cell.example, size)
    totals, lasts = [], []
    for _ in range(32):
        smc = torchsmc.pyro.SMCFilter(program, None, size, 0, resampler=resampler)
        smc.init()
        for t in range(1, STEPS):
            smc.step(t)
        marginals = smc.get_empirical()
        draws = {key: one.enumerate_support().double() for key, one in marginals.items()}
        weights = next(iter(marginals.values())).log_weights.double().softmax(0)
        totals.append(smc.log_likelihood)
        lasts.append(weights @ cell.read(program.load(draws)))
    return [
        likelihood(torch.stack(totals), cell.exact.log_likelihood),
        Estimate.of("filtered means", torch.stack(lasts), cell.exact.filtered[-1], 3 / size),
    ]


def _smcfilter(size, resampler):
    measure = partial(smcfilter, size=size, resampler=resampler)
    given = {"methods": ("pyro.SMCFilter",), "compiles": False, "takes": fits_a_program, "cost": 5}
    return Column(f"pyro.SMCFilter,{resampler}", measure, **given)


def _column(name, measure, size, cost, variant="", pf=None):
    return Column(name + variant, measure, pf or Filter(size=size), (name,), cost=cost)


FITS = [
    _column("pmmh", pmmh, 32, 10),
    _column("pmmh", pmmh, 0, 15, ",i-sir-w", resampled_by("independent_weighted", 12)),
    _column("particle_gibbs", particle_gibbs, 16, 20),
    _column("conditional_filter", conditional_filter, 32, 8),
    _column(
        "conditional_filter",
        conditional_filter,
        0,
        8,
        ",guided",
        Filter("GuidedFilter", 32, adapt=guided),
    ),
    _column(
        "conditional_filter(ancestor_sampling=False)",
        partial(conditional_filter, ancestor_sampling=False),
        32,
        8,
    ),
    _column("smc2", smc2, 32, 10),
    _column("learning.smooth", posterior_paths, 96, 2),
    _column("learning.forecast", posterior_forecast, 96, 2),
    _column("iterated_filtering", iterated_filtering, 200, 10),
    _column("profile", profile, 200, 6),
]

PYRO = [
    Column("pyro.ParticleHMM", hmm, methods=("pyro.ParticleHMM", "gradient='auto'"), cost=3),
    Column(
        "pyro.ParticleHMM,prepared",
        prepared_hmm,
        methods=("pyro.ParticleHMM", "gradient='auto'"),
        cost=3,
    ),
    Column(
        "pyro.marginalize",
        marginalized,
        methods=("pyro.marginalize", "gradient='auto'"),
        takes=fits_a_loop,
        cost=4,
    ),
    _column("pyro.PMMH", pyro_pmmh, 200, 100),
    _column(
        "pyro.sample_states",
        partial(pyro_states, function="sample_states", quantity="smoothed means"),
        96,
        2,
    ),
    _column(
        "pyro.filter_states",
        partial(pyro_states, function="filter_states", quantity="filtered means"),
        96,
        2,
    ),
    _column("pyro.forecast", pyro_forecast, 96, 2),
    _smcfilter(1000, "systematic"),
    _smcfilter(100, "independent_weighted"),
]
