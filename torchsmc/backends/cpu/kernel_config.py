"""What the kernel makes of a filter's settings."""

from ...compiler.ir.scalarize import is_wide
from ...compiler.ir.smc_step import Form
from ...core.config import Plan
from ...data.signature import Layout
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


def scheme_of(plan: Plan) -> int:
    """The kernel's scheme for a plan, or `UNWEIGHED` if it can only move the particles."""
    selector = plan.selector
    if plan.recipe.update is not None:
        return launch_args.UNWEIGHED
    if type(selector) is ClassicalSelector:
        return next((n for f, n in _SCHEMES.items() if f is selector.scheme), launch_args.UNWEIGHED)
    if type(selector) is IndependentSelector and selector.group is None:
        plain = type(selector.resampler).resample is IndependentResampler.resample
        plain = plain and not (selector.weighted and plan.recipe.blocks is not None)
        return launch_args.INDEPENDENT if plain else launch_args.UNWEIGHED
    return launch_args.UNWEIGHED


def form_of(plan: Plan, layout: Layout, moments: bool = False, evenly: bool = False) -> Form:
    """The form of the programs of a run.

    `evenly` holds only if the state is one number and the scheme lets particles be dependent. Even
    draws take a third more time, and with two coordinates or more they save little beyond that.
    """
    wide = is_wide(layout.dtype)
    scheme = scheme_of(plan)
    columns = []
    column = launch_args.LOG_WEIGHTS + 1 + wide
    for part in leaves(layout.state):
        for _ in range(part.shape.numel()):
            columns.append((column, is_wide(part.dtype)))
            column += 1 + is_wide(part.dtype)
    return Form(
        wide=wide,
        columns=tuple(columns),
        scheme=scheme,
        weighted=scheme == launch_args.INDEPENDENT and plan.selector.unbiased,
        entropy=plan.policy.criterion == "entropy",
        moments=moments,
        exact="predictive" in plan.recipe.methods,
        adapted=plan.recipe.adapted,
        patches=() if layout.blocks is None else layout.blocks.lists,
        evenly=evenly
        and len(columns) == 1
        and scheme < launch_args.INDEPENDENT
        and layout.blocks is None,
    )


def selection_of(plan: Plan, layout: Layout, form: Form, size: int) -> Selection:
    """How the kernel resamples that many particles."""
    selector = plan.selector
    if form.scheme != launch_args.INDEPENDENT:
        return Selection(plan.policy.threshold, candidates=1, drawn=False, group=size)
    assert isinstance(selector, IndependentSelector)
    group = size
    if form.weighted:
        group = selector.block_size((size, *layout.batch), layout.width * plan.recipe.draws, size)
    drawn = bool(selector.num_candidates)
    return Selection(plan.policy.threshold, selector.num_candidates or size, drawn, group)
