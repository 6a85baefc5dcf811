"""What the kernel makes of a filter's settings."""

from ...compiler.ir.scalarize import needs_float64
from ...compiler.ir.smc_step import KernelConfig
from ...core.config import FilterConfig
from ...data.signature import ModelSignature
from ...resampling import schemes
from ...resampling.classical import ClassicalSelector
from ...resampling.independent import IndependentResampler, IndependentSelector
from ...tensors.pytree import leaves
from .kernel import launch_args
from .launch import Selection

_SCHEMES = {
    schemes.systematic: launch_args.SYSTEMATIC,
    schemes.stratified: launch_args.STRATIFIED,
    schemes.multinomial: launch_args.MULTINOMIAL,
    schemes.residual: launch_args.RESIDUAL,
    schemes.branching: launch_args.BRANCHING,
}


def scheme_of(config: FilterConfig) -> int:
    """The kernel's scheme for a plan, or `MOVE_ONLY` if it can only move the particles."""
    selector = config.selector
    if config.recipe.update is not None:
        return launch_args.MOVE_ONLY
    if type(selector) is ClassicalSelector:
        return next((n for f, n in _SCHEMES.items() if f is selector.scheme), launch_args.MOVE_ONLY)
    if type(selector) is IndependentSelector and selector.group is None:
        plain = type(selector.resampler).resample is IndependentResampler.resample
        plain = plain and not (selector.weighted and config.recipe.blocks is not None)
        return launch_args.INDEPENDENT if plain else launch_args.MOVE_ONLY
    return launch_args.MOVE_ONLY


def form_of(
    config: FilterConfig, signature: ModelSignature, moments: bool = False, rqmc: bool = False
) -> KernelConfig:
    """The form of the programs of a run.

    `rqmc` holds only if the state is one number and the scheme lets particles be dependent. Even
    draws take a third more time, and with two coordinates or more they save little beyond that.
    """
    is_f64 = needs_float64(signature.dtype)
    scheme = scheme_of(config)
    columns = []
    column = launch_args.LOG_WEIGHTS + 1 + is_f64
    for part in leaves(signature.state):
        for _ in range(part.shape.numel()):
            columns.append((column, needs_float64(part.dtype)))
            column += 1 + needs_float64(part.dtype)
    return KernelConfig(
        is_f64=is_f64,
        columns=tuple(columns),
        scheme=scheme,
        weighted=scheme == launch_args.INDEPENDENT and config.selector.unbiased,
        entropy=config.policy.criterion == "entropy",
        moments=moments,
        exact="predictive" in config.recipe.methods,
        adapted=config.recipe.adapted,
        unit_blocks=() if signature.blocks is None else signature.blocks.lists,
        rqmc=rqmc
        and len(columns) == 1
        and scheme < launch_args.INDEPENDENT
        and signature.blocks is None,
    )


def selection_of(
    config: FilterConfig, signature: ModelSignature, form: KernelConfig, size: int
) -> Selection:
    """How the kernel resamples that many particles."""
    selector = config.selector
    if form.scheme != launch_args.INDEPENDENT:
        return Selection(config.policy.threshold, candidates=1, drawn=False, group=size)
    assert isinstance(selector, IndependentSelector)
    group = size
    if form.weighted:
        group = selector.block_size(
            (size, *signature.batch), signature.width * config.recipe.draws, size
        )
    drawn = bool(selector.num_candidates)
    return Selection(config.policy.threshold, selector.num_candidates or size, drawn, group)
