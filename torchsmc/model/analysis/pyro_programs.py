"""Analysis of the methods that are Pyro programs, and what the signature records of them."""

from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import replace
from functools import partial

import torch
from torch import Size, Tensor
from torch.distributions import Distribution

from ...data.series import Data, Step
from ...data.signature import OBSERVATION_METHODS, PRIOR_OF, ModelSignature, TensorSpec
from ...data.site_spec import ProgramSpec, StepNumbers
from ...distributions.density_terms import PointMass
from ...errors import ModelError
from ...tensors.pytree import KeyPath, State, unflatten_paths
from ...tensors.shapes import without_event
from ...tensors.torch_compat import has_values
from ..sites.execution import Execution, returned_site_name
from ..sites.names import find_step_numbers
from .site_discovery import NUM_MARKER_DIMS, SiteDiscovery, dummy_value

_MAX_TRIES = 7
_SHAPE_ERRORS = (RuntimeError, ValueError, IndexError, TypeError)


def discover_program(
    method: str,
    step: Step,
    call: Callable[[State | None, Step], object],
    states: Callable[[Size], State | None],
    batch: Size,
    taken: Collection[int],
    named: Collection[str],
) -> SiteDiscovery:
    """Find a program's sites and outputs.

    If a site's name has a number in it, a call at another step shows whether that is the step.

    Args:
        method: The name of the method.
        step: The method's first step.
        call: Calls the method on some ancestors, at some step.
        states: Makes dummy ancestors of a given shape.
        batch: The first batch shape to try.
        taken: The sizes that occur in the model's own tensors. The marker dimensions avoid them.
        named: The names of the columns of y.
    """

    def discover(step: Step, numbers: StepNumbers | None = None) -> SiteDiscovery:
        new_run = partial(SiteDiscovery, method, step.t, named, numbers)
        attempt = partial(_run_discovery, lambda x: call(x, step), states, batch, taken)
        try:
            return attempt(new_run)
        except (ValueError, torch.linalg.LinAlgError):  # These are about values.
            raise
        except _SHAPE_ERRORS:
            # The program may need the very shapes that Pyro gives its draws.
            with suppress(*_SHAPE_ERRORS):
                run = attempt(partial(new_run, as_pyro=True))
                if run.spec.parts and method != "initial":
                    return run
            raise

    run = discover(step)
    if method not in ("initial", "initial_proposal") and any(map(str.isdigit, "".join(run.names))):
        for t in (step.t + 1, step.t - 1) if step.t else (step.t + 1,):
            with suppress(Exception):  # The model need not have that step.
                numbers = find_step_numbers(run.names, discover(step._replace(t=t)).names)
                run = discover(step, numbers) if numbers else run
                break
    return run


def _run_discovery(
    call: Callable[[State | None], object],
    states: Callable[[Size], State | None],
    batch: Size,
    taken: Collection[int],
    new_run: Callable[[Size], SiteDiscovery],
) -> SiteDiscovery:
    """Return a finished discovery, adding dimensions to `batch` until a call works."""
    first_markers = markers = _markers(taken)
    failures: list[Exception] = []
    for _ in range(_MAX_TRIES):
        x, run, failure = states(markers + batch), new_run(markers + batch), None
        try:
            run.discover(partial(call, x), x)
        except ModelError:
            raise
        except _SHAPE_ERRORS as error:
            failure = error
        if markers == first_markers and not run.plate_sizes.isdisjoint(markers):
            # Only a plate over the particles has the size of the next markers too.
            markers = _markers({*taken, *markers, *run.plate_sizes})
        elif failure is None:
            return run
        else:
            failures.append(failure)
            batch = run.batch if run.batch != batch else Size([1, *batch])
    raise failures[0]


def _markers(taken: Collection[int]) -> Size:
    """Return the sizes of the marker dimensions: primes that divide none of `taken`."""
    primes = (n for n in range(3, 1000) if all(n % k for k in range(2, n)))
    free = (n for n in primes if not any(size and size % n == 0 for size in taken))
    return Size(next(free) for _ in range(NUM_MARKER_DIMS))


def run_with_dummy_values(
    spec: ProgramSpec, method: str, t: object, call: Callable[[], object], leading_shape: Size
) -> Execution:
    """Run a program once, with a `dummy_value` at every site."""
    run = Execution(
        spec,
        lambda _, distribution: dummy_value(distribution, leading_shape, method),
        method,
        t,
        leading_shape,
    )
    run.run(call)
    return run


def as_plain_output(run: Execution) -> State:
    """Return a run as a plain method would: each part as its distribution, or as its value."""
    parts: dict[KeyPath, Distribution | Tensor] = {}
    for key, source in run.spec.parts.items():
        value = run.parts[key]
        is_cast = (
            source.site is not None
            and not source.is_itself
            and source.site != returned_site_name(key)
        )
        if source.site in run.sites and (run.method in OBSERVATION_METHODS or not is_cast):
            parts[key] = run.sites[source.site].distribution
        elif run.method == "initial":  # A bare tensor would have only event dimensions.
            parts[key] = PointMass(value.to(source.dtype), len(source.shape))
        else:
            parts[key] = value.to(source.dtype)
    return unflatten_paths(parts)


def batch_shapes_of(run: Execution) -> list[Size]:
    """Return the batch shapes of all the sites, observed values and outputs of a run."""
    shapes = [Size(term.distribution.batch_shape) for term in run.terms]
    for term in run.factors.values():
        event_dims = len(term.distribution.event_shape)
        shapes.append(term.value.shape[: max(term.value.dim() - event_dims, 0)])
    return shapes + [without_event(run.parts[key], x.shape) for key, x in run.spec.parts.items()]


def record_observation_shapes(signature: ModelSignature, spec: ProgramSpec, data: Data) -> None:
    """Fill in the parts and shape of an observation, from the specification of `likelihood`."""
    specs = {
        key: TensorSpec(x.shape, torch.int64 if x.dtype == torch.int64 else signature.dtype)
        for key, x in spec.parts.items()
    }
    if any(len(key) > 1 or not all(isinstance(name, str) for name in key) for key in specs):
        raise ModelError(
            "likelihood must return one distribution, or a dict of them whose keys are text; "
            f"got the keys {[key[0] for key in specs]}"
        )
    signature.observed = (
        None if () in specs or not specs else {key[0]: x for key, x in specs.items()}
    )
    signature.observation_shape = (
        observation_shape(spec) if specs else _unread_observation_shape(signature, spec, data)
    )
    signature.labelled = [part.dtype for part in specs.values()] == [torch.int64]


def observation_shape(spec: ProgramSpec) -> Size:
    """Return the shape of the concatenated parts. A single part keeps its own shape."""
    shapes = [source.shape for source in spec.parts.values()]
    if len(shapes) < 2:
        return shapes[0] if shapes else Size()
    return Size([sum(shape.numel() for shape in shapes)])


def _unread_observation_shape(signature: ModelSignature, spec: ProgramSpec, data: Data) -> Size:
    """Return the event shape of a y that is not read, because each site has its own `obs=`.

    Dimensions of y that hold those sites' data must not become a batch of filters, each of which
    would count all the data.
    """
    if data.y is None:
        return Size()
    row = data.y.shape[1:]
    if data.naming is not None and (data.naming.shapes or data.naming.sites & spec.sites.keys()):
        return row
    shapes = [site.shape for site in spec.sites.values()]
    together = Size([sum(shape.numel() for shape in shapes)])
    for event in sorted([*shapes, together], key=len, reverse=True):
        if event.numel() > 1 and row[-len(event) :] == event:
            return event
    columns = data.y.reshape(len(data.y), row.numel()).nan_to_num()
    if has_values(columns) and data.inputs is None and (columns != columns[:, :1]).any():
        signature.remarks.append(
            "likelihood has only obs= and factors, so y is not read, and its columns are a batch "
            "of filters that each count all the data. Leave obs= out, or pass one column."
        )
    return Size()


def match_guide_sites(method: str, spec: ProgramSpec, prior: ProgramSpec) -> ProgramSpec:
    """Return a guide's specification, with each latent site matched to a site of `prior`.

    Sites are matched by name, or else by the part of the state that they give.
    """
    latent = [name for name, site in spec.sites.items() if not site.is_factor]
    prior_latent = [name for name, site in prior.sites.items() if not site.is_factor]
    returns_distributions = any(name == returned_site_name(key) for name, key in spec.keys.items())
    targets = {}
    for name in latent:
        keys = [spec.keys.get(name), (name,)]
        if len(latent) == 1 and prior_latent == [returned_site_name(())]:
            keys.append(())
        by_key = (prior.parts[key].site for key in keys if key in prior.parts)
        target = name if name in prior_latent else next(filter(None, by_key), None)
        if target is not None:
            targets[name] = target
        elif not returns_distributions or name in spec.keys:
            shown = [
                prior.keys[x][-1] if x[0] == "<" and prior.keys[x] else x for x in prior_latent
            ]
            raise ModelError(
                f"{method} has the site {name!r}, which {PRIOR_OF[method]} lacks: the sites of "
                f"{method} are {latent}, and those of {PRIOR_OF[method]} are {shown}"
            )
    if len(set(targets.values())) < len(targets):
        raise ModelError(f"two sites of {method} stand for one of {PRIOR_OF[method]}: {targets}")
    for name, target in targets.items():
        own, other = spec.sites[name].shape, prior.sites[target].shape
        if own != other:
            raise ModelError(
                f"the site {name!r} has the event shape {tuple(own)} in {method}, but "
                f"{tuple(other)} in {PRIOR_OF[method]}"
            )
    return replace(spec, prior=prior, targets=targets)


def classify_programs(signature: ModelSignature, y: Tensor | None) -> None:
    """Record which programs are random and which are simulators."""
    scripts = signature.scripts
    has_missing = y is not None and has_values(y) and bool(y.isnan().any())
    guided = {PRIOR_OF[method] for method, spec in scripts.items() if spec.prior is not None}
    for method, spec in scripts.items():
        imputes = (
            method in OBSERVATION_METHODS and has_missing and not spec.read.isdisjoint(spec.keys)
        )
        noise = set(spec.noise).difference(spec.targets or ())
        if noise or imputes:
            signature.random.add(method)
        if spec.prior is not None or method == "lookahead":
            continue
        if method in OBSERVATION_METHODS:
            if any(source.site is None for source in spec.parts.values()):
                signature.simulators.add(method)
        elif spec.is_simulator:
            if method in guided:
                signature.random.add(method)
            else:
                signature.simulators.add(method)


def check_predictive_has_factors(signature: ModelSignature, methods: Collection[str]) -> None:
    """Raise if `predictive` must be exact, but lacks the factors that the step has."""
    with_factors = {method for method, spec in signature.scripts.items() if spec.has_factors}
    of_step = sorted(with_factors & {"transition", "likelihood"})
    if (
        of_step
        and {"predictive", "optimal_proposal"} <= {*methods}
        and "predictive" not in with_factors
    ):
        raise ModelError(
            f"{of_step[0]} has obs= or pyro.factor, but predictive has neither, and so is not "
            "exact. Give predictive what they add, with x_t integrated out, or use another filter."
        )
