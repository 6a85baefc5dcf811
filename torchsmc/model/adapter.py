"""`BoundModel`, through which every algorithm calls a model's methods.

It gives draws and densities known shapes, checks them for NaN, and turns a method that is a Pyro
program into a distribution.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Size, Tensor

from ..data.columns import ColumnLabels
from ..data.named_observations import split_observation
from ..data.series import Missingness, Observation, Step
from ..data.signature import (
    OBSERVATION_METHODS,
    PRIOR_OF,
    PROPAGATION_METHODS,
    ModelSignature,
    TensorSpec,
)
from ..data.site_spec import ProgramSpec
from ..data.step import as_moving, is_still, resting_units
from ..data.step_index import StepIndex
from ..distributions.safe_grad import nan_safe_gradients
from ..distributions.score_function import (
    ScoreAccumulator,
    accumulate_scores,
    lost_gradient_message,
)
from ..distributions.validation import RangeCheck, parameter_bounds
from ..errors import ModelError
from ..tensors.checks import has_nan
from ..tensors.func_transforms import outside_transforms
from ..tensors.particles import identity_ancestors, tree_where
from ..tensors.pytree import State, leaves, requires_grad, tree_map
from ..tensors.rng_streams import preserve_rng_state, rng_state_bytes
from ..tensors.torch_compat import collect_distributions
from ..tensors.weights import gradient_only
from .components import ComponentEvaluator
from .deferred_checks import DeferredChecks, out_of_range_message
from .initial_call import takes_step
from .method_output import MethodOutput
from .observation_distribution import ObservationDistribution
from .program_distribution import ProgramDistribution
from .properties import draws_by_itself
from .site_proposal import GuideDistribution
from .sites.execution import Execution
from .sites.handler import SiteHandler
from .sites.late_sites import draw_late_site

T = TypeVar("T")


class _RangeError(ModelError, RuntimeError):
    """A sampler rejected a parameter. It is a `RuntimeError`, like the error that it replaces."""


class BoundModel(DeferredChecks):
    """A model together with its `ModelSignature`.

    Call its methods under `model_context(signature.dtype, signature.device)`. `columns` holds
    the labels of the data, if they have any.
    """

    def __init__(
        self, model: Any, signature: ModelSignature, columns: ColumnLabels | None = None
    ) -> None:
        super().__init__(signature)
        self.model = model
        self.columns = columns
        self.no_weight: Tensor | None = None  # The zero that `log_likelihood` last gave a sub-step.
        self._drew: bool | None = None
        self._identity: Tensor | None = None

    def distribution(self, method: str, x: State | None, *arguments: Any) -> MethodOutput:
        """Call `method(x, *arguments)` and wrap its result. The last argument is the `Step`."""
        with self.sparing(method, arguments[-1], x):
            return self._call_at_step(method, x, *arguments)

    def prior(self, x: State | None, step: Step) -> MethodOutput:
        """Return the transition from `x`, or the initial distribution if `x` is None."""
        if x is None:
            with self.sparing("initial", step, None):
                given = (self.wrap_step(step),) if takes_step(self.model.initial) else ()
                return self._call_method("initial", None, given, step)
        return self.distribution("transition", x, as_moving(step))

    def propagate(self, x: State | None, step: Step, shape: tuple[int, ...]) -> State:
        """Draw from `prior`, as `MethodOutput.draw` does. A resting unit keeps its state."""
        if x is None or (resting := resting_units(step)) is None:
            return self.prior(x, step).draw(shape)
        with self.checks_only_where(~resting):
            return tree_where(~resting.expand(shape), self.prior(x, step).draw(shape), x)

    @contextmanager
    def checks_only_where(self, mask: Tensor) -> Iterator[None]:
        """Count the checks that fail in a `with` block only for the batch elements in `mask`."""
        with self.separate_checks() as check_values:
            yield
        self.merge_checks({key: value.where(mask, 0.0) for key, value in check_values.items()})

    def initial_proposal(self, y: Tensor, step: Step) -> MethodOutput:
        """Call the model's `initial_proposal` and wrap its result."""
        return self._call_method("initial_proposal", None, (y, step), step)

    def log_likelihood(self, x: State, y: Observation, step: Step) -> Tensor:
        """Return log p(y | x) for the observed part of `y`.

        The result broadcasts to the shape of `x` without its event dimensions.
        """
        if y.missingness is Missingness.BETWEEN:
            self.no_weight = torch.zeros(())
            return self.no_weight
        with self.sparing("likelihood", step, x, y.seen):
            likelihood = self._call_at_step("likelihood", x, step)
            total = likelihood.log_density(y.value, y.seen)
        return total if likelihood.score is None else total + gradient_only(likelihood.score)

    def check_initial(self, step: Step) -> None:
        """Build the distributions of `initial`, so that they validate their parameters.

        The random state and the check values are left as they were.
        """
        initial = self.prior(None, step)
        if isinstance(initial.parts, ProgramDistribution):
            with self.separate_checks(), preserve_rng_state(self.signature.device):
                initial.draw(self.signature.batch)

    def sparing(
        self, method: str, step: Step, given: object, seen: Tensor | None = None
    ) -> AbstractContextManager[None]:
        """Return a context in which values that `method` does not use cannot make a gradient NaN.

        Such a value is the other branch of a `where`, or an input that is NaN where y is missing.

        Args:
            method: The name of the model's method.
            step: The step at which it is called.
            given: Its tensor arguments, which may require a gradient.
            seen: The mask of the observed part of y, or None if all of y is observed.
        """
        signature = self.signature
        if not torch.is_grad_enabled() or not (signature.differentiable or requires_grad(given)):
            return nullcontext()
        inputs = leaves(step.inputs)
        if self.may_look:
            may_have_nan = any(map(has_nan, inputs))
        else:  # A proposal is computed even for the batch elements whose y is missing.
            is_batched = signature.differentiable and bool(signature.batch)
            may_have_nan = bool(inputs) and (seen is not None or is_batched)
        return nan_safe_gradients(may_have_nan or method in signature.selecting, self.may_look)

    def identity_ancestors(self, like: Tensor) -> Tensor:
        """Return the ancestor indices of a step without resampling. An eager run caches them."""
        if not self.may_look:
            return identity_ancestors(like)
        if self._identity is None or self._identity.shape != like.shape:
            self._identity = identity_ancestors(like)
        return self._identity

    def wrap_step(self, step: Step) -> Step:
        """Return `step`, with a `t` that also works in tensor operations if the model needs one."""
        plain = self.signature.clocked and type(step.t) is int
        return step._replace(t=StepIndex(step.t)) if plain else step

    def detect_draws(self, work: Callable[[], T]) -> tuple[T, bool]:
        """Return `work()`, and whether a transition or proposal drew random numbers during it.

        The model analysis sees only the first steps, but a method may start to draw at any step.
        """
        outer, self._drew = self._drew, False
        try:
            return work(), self._drew
        finally:
            self._drew = True if outer is not None and self._drew else outer

    def _call_at_step(self, method: str, x: State | None, *arguments: Any) -> MethodOutput:
        """Call `method(x, *arguments)`, with `wrap_step` applied to the last argument."""
        step = arguments[-1]
        if method == "transition" and is_still(step):
            return MethodOutput(self, method, x, step)
        if self.signature.clocked:
            arguments = (*arguments[:-1], self.wrap_step(step))
        return self._call_method(method, x, arguments, step)

    def _call_method(
        self, method: str, x: State | None, arguments: tuple[Any, ...], step: Step
    ) -> MethodOutput:
        """Call `method(x, *arguments)` and wrap its result. An `x` of None is not passed."""
        signature = self.signature
        if method in signature.takes_names:
            arguments = (split_observation(arguments[0], signature), *arguments[1:])
        if method in signature.scripts:
            program = self._program_distribution(
                method, signature.scripts[method], x, arguments, step
            )
            if isinstance(program, ObservationDistribution):
                return MethodOutput(self, method, program.simplified(), step)
            if method == "lookahead":
                return MethodOutput(self, method, _lookahead_log_weight(program), step)
            return MethodOutput(self, method, program, step)
        if method not in signature.random:
            before = self._rng_state_if_watched(method)
            parts = self._call_plain(method, x, arguments, step)
            if before is None or not self._has_drawn(before):
                return MethodOutput(self, method, parts, step)
            self._report_late_draw(method, step)
            if not self._needs_scores(method):
                return MethodOutput(self, method, parts, step)
            self._rewind(before)  # The same draws are made again, with their scores.
        with self._monitor_draws(method, x, step) as scores:
            parts = self._call_plain(method, x, arguments, step)
        if scores and scores.is_partial:
            self._warned.warn_once((method, "scores"), lost_gradient_message([method]))
        return MethodOutput(self, method, parts, step, scores.total if scores else None)

    def _call_plain(
        self, method: str, x: State | None, arguments: tuple[Any, ...], step: Step
    ) -> Any:
        """Call a method that has no known sites. It gets a copy of `x`, to which it may write."""
        given = arguments if x is None else (tree_map(torch.clone, x), *arguments)
        with SiteHandler(
            lambda site: draw_late_site(method, step.t, self.signature.leading_shape(x), site)
        ):
            return getattr(self.model, method)(*given)

    def _program_distribution(
        self,
        method: str,
        spec: ProgramSpec,
        x: State | None,
        arguments: tuple[object, ...],
        step: Step,
    ) -> ProgramDistribution:
        """Return the distribution that a method with sites defines, without running it yet."""
        function, signature = getattr(self.model, method), self.signature

        def call(run: Execution) -> None:
            expand = partial(_expand_ancestors, run.leading_shape)
            ancestors = tree_map(expand, x, signature.state)
            given = arguments if x is None else (ancestors, *arguments)
            monitor = self._monitor_draws(method, ancestors, step) if spec.draws else nullcontext()
            is_watched = method in signature.must_not_draw and not run.is_proposed
            before = self._rng_state() if is_watched else None
            with self.sparing(method, step, x), monitor as scores:
                run.run(partial(function, *given))
            if before is not None and not run.drawn and self._has_drawn(before):
                self._report_late_draw(method, step)
            run.score = scores.total if scores else None

        common = ComponentEvaluator(self, method, step), spec, call, self.signature.leading_shape(x)
        if spec.prior is not None:
            step_only = arguments[-1:] if x is not None or takes_step(self.model.initial) else ()
            prior = self._program_distribution(PRIOR_OF[method], spec.prior, x, step_only, step)
            return GuideDistribution(*common, prior)
        if method in OBSERVATION_METHODS:
            return ObservationDistribution(*common)
        return ProgramDistribution(*common)

    @contextmanager
    def _monitor_draws(
        self, method: str, x: State | None, step: Step
    ) -> Iterator[ScoreAccumulator | None]:
        """Wrap a call of a method that draws random numbers itself.

        The parameters of the distributions that it builds are range-checked. If a gradient is
        needed, the context yields the accumulator of the score-function terms of its draws.
        """
        is_known = x is not None and (method in PROPAGATION_METHODS or method == "likelihood")
        with ExitStack() as stack:
            built = stack.enter_context(collect_distributions())
            if self.masks_draws and is_known:
                stack.enter_context(self.masking_draws(method, self.signature.leading_shape(x)))
            scores = None
            if self._needs_scores(method):
                scores = stack.enter_context(accumulate_scores(self.signature.leading_shape(x)))
            try:
                yield scores
            except RuntimeError as error:  # Some samplers raise on a parameter out of range.
                for bound in parameter_bounds(built) if self.may_look else ():
                    if not bound.is_satisfied():
                        check = RangeCheck(method, bound.family, bound.name)
                        raise _RangeError(out_of_range_message(check, step.t)) from error
                raise
        if is_known:
            self.watch_ranges(method, built, self.signature.leading_shape(x))

    def _rng_state_if_watched(self, method: str) -> object:
        """Return the random state if it matters whether `method` draws by itself, or else None."""
        is_detecting = self._drew is not None and method in PROPAGATION_METHODS
        matters = is_detecting or method in self.signature.must_not_draw
        return self._rng_state() if matters or self._needs_scores(method) else None

    def _needs_scores(self, method: str) -> bool:
        """Return whether any draws that `method` makes by itself need score-function terms."""
        # The analysis misses a parameter that is read only at later steps.
        may_be_late = self.may_look and method not in self.signature.random
        if not (torch.is_grad_enabled() and (self.signature.differentiable or may_be_late)):
            return False
        is_known = method in PROPAGATION_METHODS or method == "likelihood"
        return is_known and method not in self.signature.unscored

    def _report_late_draw(self, method: str, step: Step) -> None:
        """Tell `detect_draws` that `method` drew, and warn if an algorithm relies on it not to."""
        if self._drew is not None and method in PROPAGATION_METHODS:
            self._drew = True
        if need := self.signature.must_not_draw.get(method):
            reason = f"at step {step.t} {draws_by_itself(method)}"
            self._warned.warn_once(need, f"{need}, but {reason}, or the result is biased.")

    def _rng_state(self) -> object:
        if self.may_look:
            return torch.default_generator.get_state()
        return rng_state_bytes(self.signature.device)

    def _rewind(self, before: object) -> None:
        """Restore a random state of the CPU. On an accelerator the draws are fresh instead."""
        if isinstance(before, Tensor):
            with outside_transforms():
                torch.default_generator.set_state(before.clone())

    def _has_drawn(self, before: object) -> bool:
        now = self._rng_state()
        if isinstance(before, Tensor) and isinstance(now, Tensor):
            return not before.equal(now)
        return before != now


def _expand_ancestors(leading_shape: Size, x: Tensor, part: TensorSpec) -> Tensor:
    """Return a copy of the ancestors, to which a program may write, in the shape of its draws."""
    if x.shape != (shape := leading_shape + part.shape):
        x = x.expand(shape)
    return x.clone(memory_format=torch.contiguous_format)


def _lookahead_log_weight(lookahead: ProgramDistribution) -> Tensor:
    """Run a `lookahead` that has sites, and add its factors to its return value, if any."""
    run = lookahead.execute(lookahead.batch_shape)
    return lookahead.total([*run.parts.values(), *lookahead.factors(run)])
