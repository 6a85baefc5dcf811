"""The columns of the filters, the smoothers and the gradients."""

from dataclasses import replace
from functools import partial
from typing import get_args

import torch

import torchsmc
from tests.conformance.adapters import adapted, guided
from tests.conformance.base import STEPS, THETA
from tests.conformance.cell import Column, Estimate, Filter
from tests.conformance.exact import answers
from torchsmc import IndependentResampler, learning, smoothing
from torchsmc.gradients.estimators import Gradient

COPIES = 256


def bias(cell, size=None):
    """Return the bound on the O(1 / N) bias of a mean, for states whose sd is about 0.7."""
    return 3 / (size or cell.column.filter.size)


def likelihood(log_likelihoods, exact, bias=0.0):
    """Compare on the scale of the likelihood, where an unbiased filter has no bias."""
    ratios = (log_likelihoods.cpu().double() - exact).exp()
    return Estimate.of("log-likelihood", ratios, 1.0, bias)


def means(quantity, by_step, exact, bias):
    """Compare means of the shape `(STEPS, copies, *series_shape)`."""
    return Estimate.of(quantity, by_step.transpose(0, 1), exact, bias)


def filtered(cell, copies=COPIES, likelihood_bias=0.0, bandwidth=None):
    result = cell.call("run", cell.theta(copies))
    exact = answers(cell.row, bandwidth)
    return [
        likelihood(result.log_likelihood, exact.log_likelihood, likelihood_bias),
        means("filtered means", cell.read(result.mean), exact.filtered, bias(cell)),
        means("filtered sd", cell.read(result.variance).sqrt(), exact.filtered_sd, bias(cell)),
    ]


def biased(cell, copies=COPIES):
    """Measure a filter whose likelihood estimate has a bias of O(T / N)."""
    return filtered(cell, copies, likelihood_bias=STEPS / cell.column.filter.size)


def ensemble(cell):
    """The ensemble filter is exact for a linear Gaussian model, and only near for any other."""
    if cell.row.linear_gaussian:
        return biased(cell)
    result = cell.call("run", cell.theta(COPIES))
    return [means("approximate means", cell.read(result.mean), cell.exact.filtered, 0.25)]


def _rows(cell):
    y = cell.y
    for t in range(STEPS):
        if cell.row.has_times:
            y_t = y[t : t + 1]
        else:
            y_t = {name: rows[t] for name, rows in y.items()} if isinstance(y, dict) else y[t]
        yield y_t, cell.placed(cell.example.inputs(t))


def _last_step(cell, state):
    last = Estimate.of("filtered means", cell.read(state.mean), cell.exact.last, bias(cell))
    return [likelihood(state.log_likelihood, cell.exact.log_likelihood), last]


def stepwise(cell):
    pf, state = cell.filter(cell.theta(COPIES)), None
    for y_t, inputs in _rows(cell):
        step = pf.init if state is None else partial(pf.step, state)
        state = step(y_t, inputs=inputs)
    return _last_step(cell, state)


def online(cell):
    live = cell.filter(cell.theta(COPIES)).online()
    for y_t, inputs in _rows(cell):
        live.update(y_t, inputs=inputs)
    return _last_step(cell, live.state)


def future_inputs(cell):
    return cell.placed(cell.example.inputs(slice(STEPS, None)))


def forecast(cell):
    pf = cell.filter(cell.theta(COPIES))
    state = pf.run(cell.y, inputs=cell.inputs).state
    future = pf.forecast(state, **cell.example.future(), num_samples=32, inputs=future_inputs(cell))
    replicates = cell.read(future.states)[0].double().mean(0)
    return [Estimate.of("forecast", replicates, cell.exact.forecast, bias(cell))]


def _smoothed(cell, by_step):
    return [means("smoothed means", by_step, cell.exact.smoothed, bias(cell))]


def paths(cell, method):
    result = cell.call("smooth", cell.theta(COPIES), num_paths=16, method=method)
    return _smoothed(cell, cell.read(result.mean))


def marginals(cell):
    result = smoothing.smooth_marginals(cell.filter(cell.theta(96)), cell.y, inputs=cell.inputs)
    return _smoothed(cell, cell.read(result.mean))


def additive(cell):
    row, one_hot = cell.example, cell.placed(torch.eye(STEPS))

    def term(x_prev, x, y, step):
        return (row.read(x) * row.is_observed(step))[..., None] * one_hot[step.t]

    smoother = smoothing.AdditiveSmoother(cell.filter(cell.theta(COPIES)), term)
    return _smoothed(cell, smoother.run(cell.y, inputs=cell.inputs)[-1].movedim(-1, 0))


def fixed_lag(cell):
    """With a lag of 2, the estimates of the last three states are given all the data."""
    smoother = smoothing.FixedLagSmoother(cell.filter(cell.theta(COPIES)), lag=2)
    by_step = cell.read(smoother.run(cell.y, inputs=cell.inputs))
    return [means("smoothed means", by_step[-3:], cell.exact.smoothed[-3:], bias(cell))]


def score(cell, theta, log_likelihoods):
    """Compare the gradient of each copy's log-likelihood, weighted by its likelihood.

    The weights remove most of the gradient's O(1 / N) bias.
    """
    (gradients,) = torch.autograd.grad(log_likelihoods.sum(), theta)
    totals = log_likelihoods.detach().reshape(len(theta), -1).sum(1)
    weights = len(theta) * totals.softmax(0)
    centred = weights * (gradients.flatten() - cell.exact.gradient)
    return [
        likelihood(log_likelihoods, cell.exact.log_likelihood),
        Estimate.of("gradient", centred, 0.0, bias(cell)),
    ]


def gradient(cell, kind):
    theta = cell.theta(COPIES).requires_grad_()
    return score(cell, theta, cell.call("log_likelihood", theta, gradient=kind))


def standard_errors(cell):
    """The method pools runs until its answer is known to about 5%."""
    theta = cell.placed(torch.tensor(THETA)).requires_grad_()
    found = learning.standard_errors(
        cell.filter(theta), cell.y, {"theta": theta}, inputs=cell.inputs
    )["theta"]
    exact = cell.exact.information**-0.5
    return [Estimate("parameter's sd", found - exact, 0.05 * exact)]


def options(**given):
    return tuple(given.items())


def _islands(model, size, **given):
    return torchsmc.IslandFilter(torchsmc.BootstrapFilter(model, size // 4, **given), 4)


def _rejection(model, size, compile):
    return torchsmc.RejectionFilter(model, size, log_bound=0.0)


def resampled_by(resampler, size=128, **given):
    return Filter(size=size, options=options(resampler=resampler, ess_threshold=1, **given))


GUIDED = Filter("GuidedFilter", adapt=guided)
AUTO = Filter("GuidedFilter", options=options(proposal="auto"))
I_SIR = resampled_by("independent", 64)
I_SIR_W = resampled_by("independent_weighted", 64)
FEW_CANDIDATES = resampled_by(IndependentResampler(weighted=True, num_candidates=4), 64)

_CLASSICAL = ("multinomial", "systematic", "stratified", "residual", "branching")
_fewer = partial(filtered, copies=96)

_RUNS = [
    Column("bootstrap", filtered, methods=("run", "prepare")),
    *(Column(name, filtered, resampled_by(name)) for name in _CLASSICAL),
    Column("i-sir", partial(biased, copies=96), I_SIR),
    Column("i-sir-w", _fewer, I_SIR_W),
    Column("i-sir-w,candidates", filtered, FEW_CANDIDATES),
    Column("i-sir-w,guided", _fewer, Filter("GuidedFilter", 64, I_SIR_W.options, guided)),
    Column(
        "i-sir-w,adaptive",
        _fewer,
        Filter(size=64, options=options(resampler="independent_weighted", ess_threshold=0.7)),
    ),
    Column("guided", filtered, GUIDED),
    Column("guided,auto", filtered, AUTO),
    Column("auxiliary", filtered, Filter("AuxiliaryFilter", options=options(ess_threshold=1))),
    Column("auxiliary,guided", filtered, Filter("AuxiliaryFilter", adapt=guided)),
    Column("auxiliary,auto", filtered, Filter("AuxiliaryFilter", options=AUTO.options)),
    Column("fully-adapted", filtered, Filter("FullyAdaptedFilter", adapt=adapted)),
    Column(
        "fully-adapted,by-name",
        filtered,
        Filter(
            "FullyAdaptedFilter",
            options=options(resampler="fully_adapted"),
            adapt=adapted,
            make=torchsmc.BootstrapFilter,
        ),
    ),
    Column("nested", filtered, Filter("NestedFilter", 64, options(num_candidates=3))),
    Column("islands", filtered, Filter(make=_islands), ("IslandFilter",)),
    Column("rao-blackwellized", filtered, Filter("RaoBlackwellizedFilter")),
    Column("rejection", _fewer, Filter("RejectionFilter", 64, make=_rejection), compiles=False),
    Column(
        "abc", partial(filtered, bandwidth=1.0), Filter("ABCFilter", 256, options(bandwidth=1.0))
    ),
    Column("block", filtered, Filter("BlockFilter")),
    Column(
        "regularized",
        biased,
        Filter("RegularizedFilter", options=options(bandwidth=0.2, ess_threshold=1)),
    ),
    Column("ensemble", ensemble, Filter("EnsembleKalmanFilter")),
]

FILTERS = [
    *(replace(column, prepares=True) for column in _RUNS),
    Column("stepwise", stepwise, methods=("init", "step"), compiles=False),
    Column("online", online, methods=("online",)),
    Column("forecast", forecast, methods=("forecast",)),
]


def _paths(method, name="", pf=None):
    methods = ("smooth", f"smooth(method='{method}')")
    measure = partial(paths, method=method)
    return Column(f"smooth,{method}{name}", measure, pf or Filter(), methods, prepares=True)


SMOOTHERS = [
    *(_paths(method) for method in ("backward", "mcmc", "genealogy")),
    _paths("backward", ",i-sir-w", FEW_CANDIDATES),
    _paths("mcmc", ",auto", AUTO),
    Column("smooth-marginals", marginals, methods=("smooth_marginals",), cost=2),
    Column("additive", additive, methods=("AdditiveSmoother",)),
    Column("fixed-lag", fixed_lag, methods=("FixedLagSmoother",)),
]


def _gradient(kind, name="", pf=None):
    methods = ("log_likelihood", f"gradient='{kind}'")
    measure = partial(gradient, kind=kind)
    return Column(f"gradient,{kind}{name}", measure, pf or Filter(), methods, cost=3, prepares=True)


# The variational gradient leaves out the terms of resampling, so it is exact only without any.
_NEVER_RESAMPLES = Filter(size=512, options=options(ess_threshold=0))

GRADIENTS = [
    *(_gradient(kind) for kind in get_args(Gradient) if kind != "variational"),
    _gradient("variational", pf=_NEVER_RESAMPLES),
    _gradient("pathwise", ",guided", GUIDED),
    _gradient("pathwise", ",i-sir-w", FEW_CANDIDATES),
    _gradient("auto", ",auto", AUTO),
    Column(
        "standard-errors",
        standard_errors,
        Filter(size=1000),
        ("learning.standard_errors",),
        cost=10,
    ),
]
