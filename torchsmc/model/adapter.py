"""A model as the algorithms use it: draws and densities in known shapes, watched for NaN."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Size, Tensor

from ..data.named_observations import split_observation
from ..data.series import Observation, Step
from ..data.signature import (
    OBSERVATION_METHODS,
    PRIOR_OF,
    PROPAGATION_METHODS,
    ModelSignature,
    TensorSpec,
)
from ..data.site_spec import ProgramSpec
from ..data.step_index import Whole
from ..distributions.safe_grad import nan_safe_gradients
from ..distributions.score_function import ScoreAccumulator, accumulate_scores
from ..distributions.validation import RangeCheck, parameter_bounds
from ..errors import ModelError
from ..tensors.pytree import State, identity_ancestors, leaves, requires_grad, tree_map
from ..tensors.rng_streams import preserve_rng_state, rng_state_bytes
from ..tensors.torch_compat import collect_distributions
from ..tensors.weights import gradient_only
from .components import STATE_METHODS, Parts
from .deferred_checks import DeferredChecks, out_of_range_message
from .method_output import MethodOutput
from .observation_distribution import ObservationDistribution
from .program_distribution import ProgramDistribution, widest
from .site_proposal import GuideDistribution
from .sites.execution import Execution, check_late_site
from .sites.handler import Boundary, Statement

T = TypeVar("T")


class _RangeError(ModelError, RuntimeError):
    """It is a `RuntimeError` too, as what it explains is."""


class BoundModel(DeferredChecks):
    """A model with its `ModelSignature`. Call it under `settings(layout.dtype, layout.device)`."""

    def __init__(self, model: Any, signature: ModelSignature) -> None:
        super().__init__(signature)
        self.model = model
        self._drew: bool | None = None
        self._places: Tensor | None = None

    def distribution(self, method: str, x: State, *arguments: Any) -> MethodOutput:
        """What `method(x, *arguments)` returns. The last argument is the `Step`."""
        with self.sparing(method, arguments[-1], x):
            return self._law(method, x, *arguments)

    def prior(self, x: State, step: Step) -> MethodOutput:
        """The transition from `x`, or the initial law if `x` is None."""
        if x is None:
            with self.sparing("initial", step, None):
                return self._given("initial", None, (), step)
        return self.distribution("transition", x, step)

    def initial_proposal(self, y: Tensor, step: Step) -> MethodOutput:
        """What the method of that name returns."""
        return self._given("initial_proposal", None, (y, step), step)

    def log_likelihood(self, x: State, y: Observation, step: Step) -> Tensor:
        """log p(y | x) of the seen part of `y`. It broadcasts to `x`'s shape up to the event."""
        with self.sparing("likelihood", step, x, y.seen):
            distribution = self._law("likelihood", x, step)
            total = distribution.log_density(y.value, y.seen)
        return total if distribution.score is None else total + gradient_only(distribution.score)

    def check_initial(self) -> None:
        """Build the distributions of `initial`, for them to validate. It leaves no mark."""
        distribution = self.prior(None, Step(0))
        if isinstance(distribution.parts, ProgramDistribution):
            with self.separate_checks(), preserve_rng_state(self.signature.device):
                distribution.draw(self.signature.batch)

    def sparing(
        self, method: str, step: Step, given: object, seen: Tensor | None = None
    ) -> AbstractContextManager[None]:
        """A block in which what `method` leaves unused cannot spoil a gradient.

        That is the other branch of a `where`, or an input that is NaN where y is not `seen`.
        """
        if not torch.is_grad_enabled() or not (
            self.signature.differentiable or requires_grad(given)
        ):
            return nullcontext()
        inputs = leaves(step.inputs)
        if self.may_look:
            padded = any(x.isnan().any() for x in inputs)
        else:  # In a batch, a proposal is worked out even for the members that have gaps.
            guided = self.signature.differentiable and bool(self.signature.batch)
            padded = bool(inputs) and (seen is not None or guided)
        return nan_safe_gradients(padded or method in self.signature.selecting)

    def identity_ancestors(self, like: Tensor) -> Tensor:
        """The ancestors of particles that stay where they are. An eager run makes them once."""
        if not self.may_look:
            return identity_ancestors(like)
        if self._places is None or self._places.shape != like.shape:
            self._places = identity_ancestors(like)
        return self._places

    def wrap_step(self, step: Step) -> Step:
        """`step` as this model needs it."""
        plain = self.signature.clocked and type(step.t) is int
        return step._replace(t=Whole(step.t)) if plain else step

    def detect_draws(self, work: Callable[[], T]) -> tuple[T, bool]:
        """`work()`, and whether a method that moves particles drew random numbers of its own in it.

        The probe sees only the first steps, and a method may start to draw at any.
        """
        outer, self._drew = self._drew, False
        try:
            return work(), self._drew
        finally:
            self._drew = True if outer is not None and self._drew else outer

    def _law(self, method: str, x: State, *arguments: Any) -> MethodOutput:
        step = arguments[-1]
        if self.signature.clocked:
            arguments = (*arguments[:-1], self.wrap_step(step))
        return self._given(method, x, arguments, step)

    def _given(self, method: str, x: State, arguments: tuple[Any, ...], step: Step) -> MethodOutput:
        """The law of `method(x, *arguments)`, where an `x` of None is left out."""
        signature = self.signature
        if method in signature.takes_names:
            arguments = (split_observation(arguments[0], signature), *arguments[1:])
        if method in signature.scripts:
            joint = self._joint(method, signature.scripts[method], x, arguments, step)
            if isinstance(joint, ObservationDistribution):
                return MethodOutput(self, method, joint.simplified(), step)
            return MethodOutput(
                self, method, _added_up(joint) if method == "lookahead" else joint, step
            )
        if method in signature.simulators or method in signature.writers:
            x = tree_map(torch.clone, x)
        elif isinstance(x, dict):
            x = dict(x)
        function = getattr(self.model, method)
        arguments = arguments if x is None else (x, *arguments)
        boundary = Boundary(partial(self._meet_late, method, x, step))
        if method in signature.random:
            with self._drawing(method, x, step) as scores, boundary:
                parts = function(*arguments)
            return MethodOutput(self, method, parts, step, scores.total if scores else None)
        watched = self._drew is not None and method in PROPAGATION_METHODS
        before = self._position() if watched else None
        with boundary:
            parts = function(*arguments)
        if watched and self._has_drawn(before):
            self._drew = True
        return MethodOutput(self, method, parts, step)

    def _joint(
        self, method: str, script: ProgramSpec, x: State, arguments: tuple[object, ...], step: Step
    ) -> ProgramDistribution:
        function = getattr(self.model, method)

        may_write = method in self.signature.writers or method in self.signature.simulators

        def call(run: Execution) -> None:
            own = tree_map(partial(_spread, run.lead, may_write), x, self.signature.state)
            given = arguments if x is None else (own, *arguments)
            drawing = self._drawing(method, own, step) if script.draws else nullcontext()
            with self.sparing(method, step, x), drawing as scores:
                run.run(partial(function, *given))
            run.score = scores.total if scores else None

        common = Parts(self, method, step), script, call, self._lead(x)
        if script.prior is not None:
            timed = () if x is None else arguments[-1:]
            return GuideDistribution(
                *common, self._joint(PRIOR_OF[method], script.prior, x, timed, step)
            )
        return (
            ObservationDistribution(*common)
            if method in OBSERVATION_METHODS
            else ProgramDistribution(*common)
        )

    @contextmanager
    def _drawing(self, method: str, x: State, step: Step) -> Iterator[ScoreAccumulator | None]:
        """Around a method that draws by itself: watches its distributions, and scores its draws."""
        is_known = x is not None and (method in PROPAGATION_METHODS or method == "likelihood")
        is_scored = is_known and self.signature.differentiable and torch.is_grad_enabled()
        with ExitStack() as stack:
            built = stack.enter_context(collect_distributions())
            scores = None
            if is_scored and method not in self.signature.unscored:
                scores = stack.enter_context(accumulate_scores(self._lead(x)))
            try:
                yield scores
            except RuntimeError as error:  # Some samplers refuse a parameter out of its range.
                for limit in parameter_bounds(built) if self.may_look else ():
                    if not limit.is_satisfied():
                        broken = RangeCheck(method, limit.family, limit.name)
                        raise _RangeError(out_of_range_message(broken, step.t)) from error
                raise
        if is_known:
            self.watch_ranges(method, built, self._lead(x))

    def _meet_late(self, method: str, x: State, step: Step, statement: Statement) -> None:
        """A site in a method where probing saw none."""
        is_known = method in STATE_METHODS or method in OBSERVATION_METHODS
        lead = self._lead(x) if is_known else Size()
        may_draw = method in self.signature.simulators or not is_known
        check_late_site(statement, method, step.t, lead if may_draw else None)

    def _lead(self, x: State) -> Size:
        """The shape of states before their event."""
        if x is None:
            return self.signature.batch
        return widest(leaves(tree_map(_before_event, x, self.signature.state)))

    def _position(self) -> object:
        return (
            torch.default_generator.get_state()
            if self.may_look
            else rng_state_bytes(self.signature.device)
        )

    def _has_drawn(self, before: object) -> bool:
        now = self._position()
        if isinstance(before, Tensor) and isinstance(now, Tensor):
            return not before.equal(now)
        return before != now


def _before_event(x: Tensor, part: TensorSpec) -> Size:
    return x.shape[: x.dim() - len(part.shape)]


def _spread(lead: Size, may_write: bool, x: Tensor, part: TensorSpec) -> Tensor:
    """Ancestors as wide as a program's draws."""
    whole = lead + part.shape
    if x.shape == whole and not may_write:
        return x
    return x.expand(whole).clone(memory_format=torch.contiguous_format)


def _added_up(lookahead: ProgramDistribution) -> Tensor:
    """What a `lookahead` with sites returns, if anything, plus its factors."""
    run = lookahead.execute(lookahead.batch_shape)
    return lookahead.total([*run.parts.values(), *lookahead.factors(run)])
