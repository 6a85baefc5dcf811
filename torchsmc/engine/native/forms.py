"""What the kernel makes of a filter's settings."""

from ...compiler.lowering.shadows import is_wide
from ...data.layout import Layout
from ...resampling import schemes
from ...resampling.classical import ClassicalSelector
from ...resampling.independent import IndependentResampler, IndependentSelector
from ...tensors.tree import leaves
from ..kernel import job
from ..plan import Plan
from .launch import Selection
from .routines import Form

_SCHEMES = {
    schemes.systematic: job.SYSTEMATIC,
    schemes.stratified: job.STRATIFIED,
    schemes.multinomial: job.MULTINOMIAL,
    schemes.residual: job.RESIDUAL,
    schemes.branching: job.BRANCHING,
}


def scheme_of(plan: Plan) -> int:
    """The kernel's scheme for a plan, or `UNWEIGHED` if it can only move the particles."""
    selector = plan.selector
    if plan.recipe.update is not None:
        return job.UNWEIGHED
    if type(selector) is ClassicalSelector:
        return next((n for f, n in _SCHEMES.items() if f is selector.scheme), job.UNWEIGHED)
    if type(selector) is IndependentSelector and selector.group is None:
        plain = type(selector.resampler).resample is IndependentResampler.resample
        plain = plain and not (selector.weighted and plan.recipe.blocks is not None)
        return job.INDEPENDENT if plain else job.UNWEIGHED
    return job.UNWEIGHED


def form_of(plan: Plan, layout: Layout, moments: bool = False, evenly: bool = False) -> Form:
    """The form of the programs of a run.

    `evenly` holds only if the state is one number and the scheme lets particles be dependent. Even
    draws take a third more time, and with two coordinates or more they save little beyond that.
    """
    wide = is_wide(layout.dtype)
    scheme = scheme_of(plan)
    columns = []
    column = job.LOG_WEIGHTS + 1 + wide
    for part in leaves(layout.state):
        for _ in range(part.shape.numel()):
            columns.append((column, is_wide(part.dtype)))
            column += 1 + is_wide(part.dtype)
    return Form(
        wide=wide,
        columns=tuple(columns),
        scheme=scheme,
        weighted=scheme == job.INDEPENDENT and plan.selector.unbiased,
        entropy=plan.policy.criterion == "entropy",
        moments=moments,
        exact="predictive" in plan.recipe.methods,
        adapted=plan.recipe.adapted,
        patches=() if layout.blocks is None else layout.blocks.lists,
        evenly=evenly and len(columns) == 1 and scheme < job.INDEPENDENT and layout.blocks is None,
    )


def selection_of(plan: Plan, layout: Layout, form: Form, size: int) -> Selection:
    """How the kernel resamples that many particles."""
    selector = plan.selector
    if form.scheme != job.INDEPENDENT:
        return Selection(plan.policy.threshold, candidates=1, drawn=False, group=size)
    assert isinstance(selector, IndependentSelector)
    group = size
    if form.weighted:
        group = selector.block_size((size, *layout.batch), layout.width * plan.recipe.draws, size)
    drawn = bool(selector.num_candidates)
    return Selection(plan.policy.threshold, selector.num_candidates or size, drawn, group)
