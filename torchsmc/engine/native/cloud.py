"""The particles of a run in the kernel's memory, and the calls that take them on."""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from ...compiler.lowering.shadows import is_wide
from ...data.layout import Layout
from ...resampling import schemes
from ...resampling.classical import ClassicalSelector
from ...resampling.independent import IndependentResampler, IndependentSelector
from ...tensors.tree import State, leaves, tree_map
from ..kernel import job
from ..plan import Plan
from .generations import Generations
from .launch import Kind, Launch, Selection, prepare
from .routines import Form
from .tracing import Traced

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
    if type(selector) is ClassicalSelector:
        return next((n for f, n in _SCHEMES.items() if f is selector.scheme), job.UNWEIGHED)
    if type(selector) is IndependentSelector and selector.group is None:
        plain = type(selector.resampler).resample is IndependentResampler.resample
        return job.INDEPENDENT if plain else job.UNWEIGHED
    return job.UNWEIGHED


def form_of(plan: Plan, layout: Layout, moments: bool = False) -> Form:
    """The form of the programs of a run."""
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


class Cloud:
    """`Generations`, the `Launch` that takes them on, and where they stand.

    Args:
        plan: The filter.
        layout: The model's.
        form: That of the programs.
        size: The number of particles.
        depth: How many generations are kept.

    Attributes:
        coordinates: How many have their moments in a record.
        flags: The place in a record of its first flag.
        current: The place in the ring of the latest generation.
        key: All random numbers follow from it, the step and the member.
    """

    def __init__(self, plan: Plan, layout: Layout, form: Form, size: int, depth: int = 2) -> None:
        self.layout = layout
        self.form = form
        self.size = size
        self.depth = depth
        self.members = layout.batch.numel()
        self.coordinates = form.summarised
        self.flags = form.first_flag
        self.current = 0
        self.key = 0
        self._selection = selection_of(plan, layout, form, size)
        self._generations = Generations(layout, form, size, depth, self._selection.candidates)
        self._launch: Launch | None = None

    def install(
        self, traces: Sequence[Traced], rows: Sequence[np.ndarray], kinds: np.ndarray, start: int
    ) -> None:
        """Say what the steps from `start` on are: step i is of the kind `kinds[i]`.

        Each kind has a trace, and `rows` of the numbers that it fetches. An array of length one
        serves every step. All stay the caller's to change.
        """
        known = [_kind_of(trace, own) for trace, own in zip(traces, rows, strict=True)]
        self._launch = prepare(self._generations, self._selection, known, kinds, start)

    @property
    def record_size(self) -> int:
        """How many numbers the record of a step and member has."""
        return self._installed().record_size

    def longest(self) -> int:
        """How many steps a call may have, and still return soon."""
        return self._installed().longest()

    def advance(self, t: int, records: np.ndarray, address: int | None = None) -> None:
        """Take the steps from `t` on, and fill in their `records`, which start at zero."""
        self._installed().advance(t, self.current, self.key, records, address)
        self.current = (self.current + len(records)) % self.depth

    def put(self, particles: State, log_weights: Tensor | None) -> None:
        """Set the latest generation. None stands for no particles, or for equal weights."""
        self._generations.put(self.current, particles, log_weights)

    def generations(self, count: int) -> tuple[State, Tensor, Tensor]:
        """Copies of the particles, log weights and ancestors of the last `count` steps."""
        places = [(self.current - age) % self.depth for age in reversed(range(count))]
        return self._generations.copies(places)

    def latest(self) -> tuple[State, Tensor]:
        """Copies of the particles and their log weights."""
        particles, log_weights, _ = self.generations(1)
        return tree_map(lambda x: x[0], particles), log_weights[0]

    def _installed(self) -> Launch:
        assert self._launch is not None, "no program has been installed"
        return self._launch


def _kind_of(trace: Traced, rows: np.ndarray) -> Kind:
    return Kind(
        code=trace.program.code,
        table=trace.program.lowered.table,
        constants=trace.constants,
        rows=rows,
        is_first=trace.is_first,
        looks=trace.program.looks,
        faults=len(trace.program.faults),
    )
