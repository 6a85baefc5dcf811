"""What the rest of probing sees of a program, and what the layout keeps of it."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Size, Tensor
from torch.distributions import Distribution

from ...data.signature import OBSERVATION_METHODS, PRIOR_OF, ModelSignature, TensorSpec
from ...data.site_spec import ProgramSpec
from ...distributions.densities import has_marginals
from ...distributions.density_terms import PointMass
from ...distributions.families import unwrap_independent
from ...distributions.supports import support_depends_on_parameters
from ...errors import ModelError
from ...tensors.paths import KeyPath, unflatten_paths
from ...tensors.pytree import State
from ..sites.execution import Execution, name_of
from .site_discovery import MARKERS, Survey, made_up

_TRIES = 6


class Surveyed(NamedTuple):
    """A script, with the batch shape for which the method worked."""

    spec: ProgramSpec
    batch: Size


def survey(
    method: str,
    t: object,
    call: Callable[[State], object],
    states: Callable[[Size], State],
    batch: Size,
    taken: Collection[int],
    named: Collection[str],
) -> Surveyed:
    """Call a program on `states` of a wider and wider `batch`, until it works.

    `taken` are the sizes that the model has of its own, and `named` the names that came with y.
    """
    primes = (n for n in range(3, 1000) if all(n % k for k in range(2, n)))
    free = (n for n in primes if not any(size and size % n == 0 for size in taken))
    markers = Size(next(free) for _ in range(MARKERS))
    failures: list[Exception] = []
    for _ in range(_TRIES):
        x, run = states(markers + batch), Survey(method, t, markers + batch, named)
        try:
            return Surveyed(run.of(lambda x=x: call(x), x), batch)  # type: ignore[misc]
        except ModelError:
            raise
        except (RuntimeError, ValueError, IndexError) as error:
            failures.append(error)
        batch = run.batch if run.batch != batch else Size([1, *batch])
    raise failures[0]


def rehearse(
    script: ProgramSpec, method: str, t: object, call: Callable[[], object], lead: Size
) -> Execution:
    """One run, with every site drawn."""
    run = Execution(
        script, lambda _, distribution: made_up(distribution, lead, method), method, t, lead
    )
    run.run(call)
    return run


def unrolled(run: Execution) -> State:
    """A run as a plain method would return it: for each part its distribution, or its value."""
    parts: dict[KeyPath, Distribution | Tensor] = {}
    for key, source in run.spec.parts.items():
        value = run.parts[key]
        is_cast = source.site is not None and not source.is_itself and source.site != name_of(key)
        if source.site is not None and (run.method in OBSERVATION_METHODS or not is_cast):
            parts[key] = run.sites[source.site].distribution
        elif run.method == "initial":  # A tensor there would be all event.
            parts[key] = PointMass(value.to(source.dtype), len(source.shape))
        else:
            parts[key] = value.to(source.dtype)
    return unflatten_paths(parts)


def batches_of(run: Execution) -> list[Size]:
    """The batch shapes of all its sites and values."""
    shapes = []
    for term in (*run.sites.values(), *run.factors.values()):
        shapes.append(Size(term.distribution.batch_shape))
    for name, term in run.factors.items():
        shapes.append(
            term.value.shape[: max(term.value.dim() - len(run.spec.sites[name].shape), 0)]
        )
    for key, source in run.spec.parts.items():
        shapes.append(run.parts[key].shape[: run.parts[key].dim() - len(source.shape)])
    return shapes


def note_observed(signature: ModelSignature, run: Execution) -> None:
    """Fill in what `signature` says of an observation, from a run of `likelihood`."""
    script = run.spec
    specs = {
        key: TensorSpec(source.shape, _kept_dtype(source.dtype, signature))
        for key, source in script.parts.items()
    }
    if any(len(key) > 1 or not all(isinstance(name, str) for name in key) for key in specs):
        raise ModelError(
            "likelihood must return one distribution, or a dict of them whose keys are text; "
            f"got the keys {[key[0] for key in specs]}"
        )
    signature.observed = (
        None if () in specs or not specs else {key[0]: x for key, x in specs.items()}
    )
    signature.observation_shape = observation_shape(script)
    is_lone = len(specs) == 1
    signature.labelled = is_lone and not next(iter(specs.values())).dtype.is_floating_point
    terms = [*(run.sites[name] for name in script.keys), *run.factors.values()]
    signature.pathwise = not any(support_depends_on_parameters(term.distribution) for term in terms)
    whole = [name for name in script.keys if not _is_divisible(run, name)]
    signature.has_marginals = not (is_lone and whole)
    signature.indivisible = frozenset() if is_lone else frozenset(script.keys[x][0] for x in whole)


def observation_shape(script: ProgramSpec) -> Size:
    """That of the parts side by side. A lone one keeps its own."""
    shapes = [source.shape for source in script.parts.values()]
    if len(shapes) < 2:
        return shapes[0] if shapes else Size()
    return Size([sum(shape.numel() for shape in shapes)])


def as_guide(method: str, script: ProgramSpec, prior: ProgramSpec) -> ProgramSpec:
    """The script of a proposal with the site of `prior` that each of its own stands for."""
    latent = [name for name, site in script.sites.items() if not site.is_factor]
    theirs = [name for name, site in prior.sites.items() if not site.is_factor]
    returns_laws = any(name == name_of(key) for name, key in script.keys.items())
    targets = {}
    for name in latent:
        keys = [script.keys.get(name), (name,)]
        if len(latent) == 1 and theirs == [name_of(())]:
            keys.append(())
        by_key = (prior.parts[key].site for key in keys if key in prior.parts)
        target = name if name in theirs else next(filter(None, by_key), None)
        if target is not None:
            targets[name] = target
        elif not returns_laws or name in script.keys:
            shown = [prior.keys[x][-1] if x[0] == "<" and prior.keys[x] else x for x in theirs]
            raise ModelError(
                f"{method} has the site {name!r}, which {PRIOR_OF[method]} lacks: the sites of "
                f"{method} are {latent}, and those of {PRIOR_OF[method]} are {shown}"
            )
    if len(set(targets.values())) < len(targets):
        raise ModelError(f"two sites of {method} stand for one of {PRIOR_OF[method]}: {targets}")
    for name, target in targets.items():
        own, other = script.sites[name].shape, prior.sites[target].shape
        if own != other:
            raise ModelError(
                f"the site {name!r} has the event shape {tuple(own)} in {method}, but "
                f"{tuple(other)} in {PRIOR_OF[method]}"
            )
    return replace(script, prior=prior, targets=targets)


def settle(signature: ModelSignature, runs: Iterable[Execution], has_gaps: bool) -> None:
    """Say which programs are random or have no density, and refuse those that disagree."""
    scripts = signature.scripts
    guided = {PRIOR_OF[method] for method, script in scripts.items() if script.prior is not None}
    for method, script in scripts.items():
        fills_gaps = (
            method in OBSERVATION_METHODS and has_gaps and not script.read.isdisjoint(script.keys)
        )
        noise = set(script.noise).difference(script.targets or ())
        if noise or fills_gaps:
            signature.random.add(method)
        if script.prior is not None or method == "lookahead":
            continue
        if method in OBSERVATION_METHODS:
            if any(source.site is None for source in script.parts.values()):
                signature.simulators.add(method)
        elif script.is_simulator:
            (signature.random if method in guided else signature.simulators).add(method)
        if repeated := [name.partition("#")[0] for name in script.sites if name.endswith("#2")]:
            signature.remarks.append(
                f"{method} uses the name {repeated[0]!r} twice in one step, in a loop, so those "
                f'sites can only be noise. Give each a name of its own, as f"{repeated[0]}_{{i}}".'
            )
    for run in runs:
        if any(support_depends_on_parameters(term.distribution) for term in run.factors.values()):
            signature.pathwise = False
    _check_names(scripts)


def _check_names(scripts: dict[str, ProgramSpec]) -> None:
    if "likelihood" not in scripts:
        return
    likelihood = scripts["likelihood"]
    for method in ("initial", "transition"):
        for name in scripts[method].sites if method in scripts else ():
            if name in likelihood.sites and name not in likelihood.noise and name[0] != "<":
                raise ModelError(
                    f"{method} and likelihood both have a site {name!r}, so the name is used "
                    "twice in one step. Give each site a name of its own."
                )


def require_factors(signature: ModelSignature, methods: Collection[str]) -> None:
    """Refuse an exact `predictive` that cannot be, since it leaves out the factors of a step."""
    weighing = {method for method, script in signature.scripts.items() if script.has_factors}
    of_step = sorted(weighing & {"transition", "likelihood"})
    if (
        of_step
        and {"predictive", "optimal_proposal"} <= {*methods}
        and "predictive" not in weighing
    ):
        raise ModelError(
            f"{of_step[0]} has obs= or pyro.factor, but predictive has neither, and so is not "
            "exact. Give predictive what they add, with x_t integrated out, or use another filter."
        )


def _is_divisible(run: Execution, name: str) -> bool:
    """Whether a site may be partly missing. One that others follow must then be drawn in part."""
    distribution = run.sites[name].distribution
    if name in run.spec.read:
        return unwrap_independent(distribution).event_shape.numel() == 1
    return has_marginals(distribution)


def _kept_dtype(dtype: torch.dtype, signature: ModelSignature) -> torch.dtype:
    return torch.int64 if dtype == torch.int64 else signature.dtype
