"""Translates a filter's settings into a kernel's configuration."""

from typing import NamedTuple

from ...compiler.ir import step_layout
from ...compiler.ir.scalarize import needs_float64
from ...compiler.ir.smc_step import KernelConfig
from ...core.config import FilterConfig
from ...data.signature import ModelSignature
from ...resampling import schemes
from ...resampling.classical import ClassicalSelector
from ...resampling.independent import IndependentResampler
from ...resampling.independent_selector import IndependentSelector
from ...tensors.pytree import leaves

_SCHEMES = {
    schemes.systematic: step_layout.SYSTEMATIC,
    schemes.stratified: step_layout.STRATIFIED,
    schemes.multinomial: step_layout.MULTINOMIAL,
    schemes.residual: step_layout.RESIDUAL,
    schemes.branching: step_layout.BRANCHING,
}


class ResamplingSettings(NamedTuple):
    """The resampling settings that no program depends on.

    Attributes:
        threshold: A step resamples if the ESS is below this fraction of the particles.
        threshold_between: The same for a sub-step.
        group_size: The number of rows that recycle each other's candidates.
        candidates: The number of candidates in a row of independent resampling.
        draws_ancestors: Whether candidates have random ancestors, and not one ancestor each.
    """

    threshold: float
    threshold_between: float
    group_size: int
    candidates: int = 1
    draws_ancestors: bool = False


def kernel_scheme(config: FilterConfig) -> int:
    """Return the kernel's number for the filter's resampler, or `MOVE_ONLY` if it has none."""
    selector = config.selector
    if config.recipe.update is not None:
        return step_layout.MOVE_ONLY
    if type(selector) is ClassicalSelector:
        for scheme, number in _SCHEMES.items():
            if scheme is selector.scheme:
                return number
    if type(selector) is IndependentSelector and selector.group is None:
        is_overridden = type(selector.resampler).resample is not IndependentResampler.resample
        has_weighted_blocks = selector.weighted and config.recipe.blocks is not None
        if not (is_overridden or has_weighted_blocks):
            return step_layout.INDEPENDENT
    return step_layout.MOVE_ONLY


def make_kernel_config(
    config: FilterConfig, signature: ModelSignature, moments: bool = False, rqmc: bool = False
) -> KernelConfig:
    """Return the configuration for which a run's programs are built.

    `rqmc` takes effect only if the state is one number and the scheme allows dependent particles.
    Randomised QMC takes a third more time, and with two or more coordinates it gains little more
    than that costs.
    """
    is_f64 = needs_float64(signature.dtype)
    scheme = kernel_scheme(config)
    columns = []
    column = step_layout.LOG_WEIGHTS + 1 + is_f64
    for part in leaves(signature.state):
        for _ in range(part.shape.numel()):
            columns.append((column, needs_float64(part.dtype)))
            column += 1 + needs_float64(part.dtype)
    allows_rqmc = len(columns) == 1 and scheme < step_layout.INDEPENDENT
    return KernelConfig(
        is_f64=is_f64,
        columns=tuple(columns),
        scheme=scheme,
        weighted=scheme == step_layout.INDEPENDENT and config.selector.unbiased,
        entropy=config.policy.criterion == "entropy",
        moments=moments,
        exact="predictive" in config.recipe.methods,
        adapted=config.recipe.adapted,
        unit_blocks=() if signature.blocks is None else signature.blocks.lists,
        rqmc=rqmc and allows_rqmc and signature.blocks is None,
    )


def resampling_settings(
    config: FilterConfig, signature: ModelSignature, kernel_config: KernelConfig, size: int
) -> ResamplingSettings:
    """Return the settings with which the kernel resamples `size` particles."""
    selector = config.selector
    threshold = config.policy.threshold
    between = selector.policy_between(config.policy).threshold
    if kernel_config.scheme != step_layout.INDEPENDENT:
        return ResamplingSettings(threshold, between, size)
    assert isinstance(selector, IndependentSelector)
    group_size = size
    if kernel_config.weighted:
        width = signature.width * config.recipe.draws
        group_size = selector.rows_per_chunk((size, *signature.batch), width, size)
    drawn = selector.num_candidates
    return ResamplingSettings(threshold, between, group_size, drawn or size, bool(drawn))
