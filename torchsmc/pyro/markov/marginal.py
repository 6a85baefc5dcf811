"""`marginalize`, and the program that it returns."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import pyro
import torch
from pyro import poutine
from pyro.poutine import Trace
from torch import Tensor

from ...compiler.trace.cache import LRUCache
from ...distributions.masked_draws import MaskedDraws
from ...errors import CompileWarning, ModelError
from ...filters.base import ParticleFilter
from ...filters.bootstrap import BootstrapFilter
from ...filters.prepared import PreparedFilter, prepare
from ...gradients.estimators import Gradient, check_gradient
from ...model.properties import Needs, declare
from ...tensors.checks import check_count
from ...tensors.context import set_validation
from ...tensors.pytree import describe_tree
from ...tensors.rng_streams import preserve_rng_state
from ...tensors.warn import warning_log_of
from .columns import UNFOLLOWED, Formulas
from .distribution import LoopHMM, prior_predictive
from .errors import refusal
from .merging import Plan, merge
from .proof import Replay, have_same_densities, moved_from_round_numbers, prove, written_names
from .recording import Recording
from .regularity import find_first_sites, find_head, python_state
from .series import LoopData
from .step import LoopModel, Methods
from .watching import Watcher, only_plates

declare(Needs("pyro.marginalize"))  # It needs only what its filter and gradient do.

_SHORT = 20  # A loop of no more steps takes too little time to warn of.


def marginalize(
    program: Callable[..., object],
    num_particles: int,
    *,
    filter: Callable[..., ParticleFilter] = BootstrapFilter,
    gradient: Gradient = "auto",
    **options: Any,
) -> Callable[..., None]:
    """Return a Pyro program in which a particle filter integrates out the states of `program`.

    The result takes the same arguments, and returns nothing. Its `pyro.markov` loop is one
    `ParticleHMM` site named "markov", and further loops are "markov_1" and so on. The state is
    whatever one pass leaves for a later one, whether it is a site or not. The plates around the
    loop are a batch of filters.

    The first call records the whole loop, and checks the step that it finds against Pyro's density
    on random paths. A later call records the first few passes, and the whole loop only if those
    cannot stand for the rest. A loop that cannot be followed raises a `ModelError`.

    Args:
        program: A Pyro program with a loop `for t in pyro.markov(...)`.
        num_particles: The number of particles.
        filter: The class of the filter.
        gradient: As for `ParticleFilter.log_likelihood`.
        **options: Passed to the filter, such as `compile=True` or `resampler="independent"`.

    Example:
        >>> import pyro.distributions as dist
        >>> def walk(data):
        ...     x = 0.0
        ...     for t in pyro.markov(range(len(data))):
        ...         x = pyro.sample(f"x_{t}", dist.Normal(x, 1.0))
        ...         pyro.sample(f"y_{t}", dist.Normal(x, 0.5), obs=data[t])
        >>> poutine.trace(marginalize(walk, 100)).get_trace(torch.zeros(9)).observation_nodes
        ['markov']
    """
    if not callable(program):
        raise TypeError(f"marginalize takes a Pyro program, got {program!r}")
    check_gradient(gradient)
    check_count("num_particles", num_particles)
    return _Marginal(program, partial(_build, filter, num_particles, options), gradient, options)


@dataclass
class _ProvedLoop:
    """A loop that has been recorded in full.

    Attributes:
        plan: Its plan.
        length: The greatest number of steps for which the plan has been proved.
        irregularity: Why its first passes do not stand for the rest, or None if they do.
    """

    plan: Plan
    length: int
    irregularity: str | None
    prepared: PreparedFilter | None = None


@dataclass
class _Proof:
    """A loop that is yet to be proved: its key, the arguments of `prove`, and its model's error."""

    key: Hashable
    loop: _ProvedLoop
    data: LoopData
    written: list[dict[str, str]]
    scale: float
    error: ModelError | None = None


class _Marginal:
    """The program that `marginalize` returns."""

    def __init__(
        self,
        program: Callable[..., object],
        build: Callable[..., ParticleFilter],
        gradient: Gradient,
        options: dict[str, Any],
    ) -> None:
        self._arguments = program, build, gradient, options
        self._program, self._build, self._gradient = program, build, gradient
        self._is_compiled = bool(options.get("compile"))
        self._loops: LRUCache[_ProvedLoop] = LRUCache()
        self._filters: LRUCache[PreparedFilter] = LRUCache(32)
        self._heads: set[int] = set()  # The numbers of passes after which a loop may be known.
        self._may_stop_early = True
        self._first_sites: dict[str, set[str]] | None = None

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), self._arguments

    def __call__(self, *args: object, **kwargs: object) -> None:
        program = partial(self._program, *args, **kwargs)
        proofs: list[_Proof] = []
        if self._first_sites is None:
            with preserve_rng_state(torch.get_default_device()):
                self._first_sites = find_first_sites(program)
        watcher = self._watcher(proofs)
        watcher.run(program)
        if not watcher.loops:
            raise refusal(
                "it has no loop over pyro.markov. Write `for t in pyro.markov(range(...))`, or "
                "`for t, datum in pyro.markov(enumerate(data))`"
            )
        if proofs:
            with only_plates(0), torch.no_grad(), preserve_rng_state(proofs[0].data.device):
                self._prove_at_other_values(program, watcher)
                self._prove(program, watcher, proofs)
        if error := next((proof.error for proof in proofs if proof.error), None):
            raise error

    def _run_loop(
        self, proofs: list[_Proof], watcher: Watcher, loop: Recording
    ) -> Iterator[object]:
        """Yield the items of as many passes as are needed, and then make the loop's site."""
        found, states = None, []
        while len(loop.passes) < loop.length and not (found := self._recognise(loop)):
            if len(loop.passes) >= loop.length - 2:
                states.append(python_state(loop.frame))
            yield loop.begin_pass()
        watcher.end_loop(loop)
        if any(one.statements for one in loop.passes):
            watcher.require_no_outer_values(loop)
            found = found or self._study(watcher, loop, states, proofs)
            count = sum(any(one.statements for one in x.passes) for x in watcher.loops[:-1])
            try:
                with watcher.unwatched():
                    self._make_site(f"markov_{count}" if count else "markov", *found)
            except ModelError as error:
                if not proofs:
                    raise
                proofs[-1].error = proofs[-1].error or error  # A failed proof says more.
        watcher.hide(loop, everything=found is not None and found[0].irregularity is None)
        del loop.frame

    def _recognise(self, loop: Recording) -> tuple[_ProvedLoop, LoopData] | None:
        """Return a known loop if it starts with these passes, and they stand for the rest."""
        if len(loop.passes) not in self._heads or not self._may_stop_early:
            return None
        known = self._loops.get(loop.key())
        if known is None or known.irregularity is not None or known.length < loop.length:
            return None
        formulas = Formulas(loop)
        if formulas.differing_line() is not None:
            return None
        try:
            return known, LoopData.of(known.plan, formulas)
        except UNFOLLOWED:  # The passes themselves show what is wrong.
            return None

    def _study(
        self, watcher: Watcher, loop: Recording, states: list[dict[str, Any]], proofs: list[_Proof]
    ) -> tuple[_ProvedLoop, LoopData]:
        """Find the plan of a loop that was recorded in full, and note if it needs a proof."""
        head, irregularity = find_head(loop, states)
        known = self._known(head, irregularity)
        try:
            data = LoopData.of(known.plan, Formulas(head))
        except UNFOLLOWED as error:
            head, irregularity = loop, f"its data cannot be read for all steps at once ({error})"
            known = self._known(head, irregularity)
            data = LoopData.of(known.plan, Formulas(head))
        if known.length < loop.length:
            written = written_names(known.plan, loop)
            proofs.append(_Proof(_key(head, irregularity), known, data, written, watcher.scale))
        if watcher.is_scaled_by_hand():
            warning_log_of(self).warn_once(
                "scaled",
                "poutine.scale around a pyro.markov loop raises its densities to a power before "
                "the states are integrated out, which changes the model. To scale the "
                "log-likelihood, apply poutine.scale to the result of marginalize.",
            )
        if irregularity is not None and self._is_compiled and loop.length > _SHORT:
            warning_log_of(self).warn_once(
                "irregular",
                f"marginalize runs the whole loop in each call, which is slower: {irregularity}",
                CompileWarning,
            )
        return known, data

    def _known(self, head: Recording, irregularity: str | None) -> _ProvedLoop:
        known = self._loops.get(_key(head, irregularity))
        return known or _ProvedLoop(merge(head), 0, irregularity)

    def _make_site(self, name: str, known: _ProvedLoop, data: LoopData) -> None:
        """Observe the loop's data. In a prediction, also report its sites."""
        batch, methods = data.recording.batch, data.plan.methods
        if not methods.likelihood.instructions:
            values = prior_predictive(data)
        else:
            data.require_masks_only_pad()
            y = data.y()
            if known.prepared is None:
                known.prepared = self._prepare(methods, data, y)
            hmm = LoopHMM(known.prepared, data, self._gradient, known.irregularity)
            y = y.movedim(0, len(batch))
            pyro.sample(name, hmm, obs=y)
            values = hmm.posterior_predictive(y) if poutine.get_mask() is False else {}
        for site, path in values.items():
            event_dim = path.dim() - len(batch)
            pyro.deterministic(site, path.movedim(0, len(batch)), event_dim=event_dim)

    def _prepare(self, methods: Methods, data: LoopData, y: Tensor) -> PreparedFilter:
        """Return the filter of a model. Loops that differ only in their data share it."""
        rows = {name: x[0] for name, x in data.columns.items()}
        key = methods, describe_tree((data.parameters, rows, y[0]))
        if (prepared := self._filters.get(key)) is None:
            example = {name: x.detach() for name, x in data.parameters.items()}
            inputs = {name: x.detach() for name, x in data.columns.items()} or None
            with only_plates(0), poutine.block():
                prepared = prepare(partial(self._build, methods), example, y, inputs)
        return self._filters.put(key, prepared)

    def _prove(self, program: Callable[[], object], watcher: Watcher, proofs: list[_Proof]) -> None:
        """Prove the loops of a run, and keep them for later runs."""
        whole = _prove_loops(program, watcher, proofs)
        for proof in proofs:
            proof.loop.length = max(proof.loop.length, proof.data.recording.length)
            self._loops.put(proof.key, proof.loop)
        heads = {len(x.data.recording.passes) for x in proofs if x.loop.irregularity is None}
        self._heads |= heads
        if heads and self._may_stop_early and not any(proof.error for proof in proofs):
            # The code after a loop may need all its passes, as to stack or to count them.
            shortened = Replay(watcher, 0)(self._watcher([]).run)
            try:
                trace = poutine.trace(shortened).get_trace(program)
                self._may_stop_early = have_same_densities(trace, whole)
            except Exception:
                self._may_stop_early = False

    def _prove_at_other_values(self, program: Callable[[], object], watcher: Watcher) -> None:
        """Repeat a run away from any round values of its parameters, and prove its loops there."""
        if not (moved := moved_from_round_numbers(watcher)):
            return
        proofs: list[_Proof] = []
        other = self._watcher(proofs)
        try:
            with set_validation(False), MaskedDraws():
                Replay(watcher, 0, moved)(other.run)(program)
        except Exception:  # The program need not be valid at those values.
            return
        _prove_loops(program, other, proofs)

    def _watcher(self, proofs: list[_Proof]) -> Watcher:
        """Return a handler for one run, which appends to `proofs` the loops that need one."""
        return Watcher(partial(self._run_loop, proofs), self._first_sites or {})


def _prove_loops(program: Callable[[], object], watcher: Watcher, proofs: list[_Proof]) -> Trace:
    """Prove the loops of a run against two traces of the program itself. Return the first."""
    with set_validation(False), MaskedDraws():
        traces = [poutine.trace(Replay(watcher, seed)(program)).get_trace() for seed in (0, 1)]
        for proof in proofs:
            prove(proof.data, proof.written, traces, proof.scale)
    return traces[0]


def _key(head: Recording, irregularity: str | None) -> Hashable:
    return head.key() if irregularity is None else (head.key(), irregularity)


def _build(
    make: Callable[..., ParticleFilter],
    num_particles: int,
    options: dict[str, Any],
    methods: Methods,
    parameters: dict[str, Tensor],
) -> ParticleFilter:
    return make(LoopModel(methods, parameters), num_particles, **options)
