"""What the rest of probing sees of a program, and what the layout keeps of it."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Size, Tensor
from torch.distributions import Distribution

from ...data.signature import OBSERVERS, PRIOR_OF, Layout, Part
from ...data.site_spec import Script
from ...distributions.densities import has_marginals
from ...distributions.density_terms import Known
from ...distributions.families import bare
from ...distributions.supports import has_moving_edge
from ...errors import ModelError
from ...tensors.paths import Key, nested
from ...tensors.pytree import State
from ..sites.execution import Execution, name_of
from .site_discovery import MARKERS, Survey, made_up

_TRIES = 6


class Surveyed(NamedTuple):
    """A script, with the batch shape for which the method worked."""

    script: Script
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
    script: Script, method: str, t: object, call: Callable[[], object], lead: Size
) -> Execution:
    """One run, with every site drawn."""
    run = Execution(script, lambda _, law: made_up(law, lead, method), method, t, lead)
    run.run(call)
    return run


def unrolled(run: Execution) -> State:
    """A run as a plain method would return it: for each part its distribution, or its value."""
    parts: dict[Key, Distribution | Tensor] = {}
    for key, source in run.script.parts.items():
        value = run.parts[key]
        is_cast = source.site is not None and not source.is_itself and source.site != name_of(key)
        if source.site is not None and (run.method in OBSERVERS or not is_cast):
            parts[key] = run.sites[source.site].law
        elif run.method == "initial":  # A tensor there would be all event.
            parts[key] = Known(value.to(source.dtype), len(source.shape))
        else:
            parts[key] = value.to(source.dtype)
    return nested(parts)


def batches_of(run: Execution) -> list[Size]:
    """The batch shapes of all its sites and values."""
    shapes = []
    for term in (*run.sites.values(), *run.factors.values()):
        shapes.append(Size(term.law.batch_shape))
    for name, term in run.factors.items():
        shapes.append(
            term.value.shape[: max(term.value.dim() - len(run.script.sites[name].shape), 0)]
        )
    for key, source in run.script.parts.items():
        shapes.append(run.parts[key].shape[: run.parts[key].dim() - len(source.shape)])
    return shapes


def note_observed(layout: Layout, run: Execution) -> None:
    """Fill in what `layout` says of an observation, from a run of `likelihood`."""
    script = run.script
    specs = {
        key: Part(source.shape, _kept_dtype(source.dtype, layout))
        for key, source in script.parts.items()
    }
    if any(len(key) > 1 or not all(isinstance(name, str) for name in key) for key in specs):
        raise ModelError(
            "likelihood must return one distribution, or a dict of them whose keys are text; "
            f"got the keys {[key[0] for key in specs]}"
        )
    layout.observed = None if () in specs or not specs else {key[0]: x for key, x in specs.items()}
    layout.observation_shape = observation_shape(script)
    is_lone = len(specs) == 1
    layout.labelled = is_lone and not next(iter(specs.values())).dtype.is_floating_point
    terms = [*(run.sites[name] for name in script.keys), *run.factors.values()]
    layout.pathwise = not any(has_moving_edge(term.law) for term in terms)
    whole = [name for name in script.keys if not _is_divisible(run, name)]
    layout.has_marginals = not (is_lone and whole)
    layout.indivisible = frozenset() if is_lone else frozenset(script.keys[x][0] for x in whole)


def observation_shape(script: Script) -> Size:
    """That of the parts side by side. A lone one keeps its own."""
    shapes = [source.shape for source in script.parts.values()]
    if len(shapes) < 2:
        return shapes[0] if shapes else Size()
    return Size([sum(shape.numel() for shape in shapes)])


def as_guide(method: str, script: Script, prior: Script) -> Script:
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


def settle(layout: Layout, runs: Iterable[Execution], has_gaps: bool) -> None:
    """Say which programs are random or have no density, and refuse those that disagree."""
    scripts = layout.scripts
    guided = {PRIOR_OF[method] for method, script in scripts.items() if script.prior is not None}
    for method, script in scripts.items():
        fills_gaps = method in OBSERVERS and has_gaps and not script.read.isdisjoint(script.keys)
        noise = set(script.noise).difference(script.targets or ())
        if noise or fills_gaps:
            layout.random.add(method)
        if script.prior is not None or method == "lookahead":
            continue
        if method in OBSERVERS:
            if any(source.site is None for source in script.parts.values()):
                layout.simulators.add(method)
        elif script.is_simulator:
            (layout.random if method in guided else layout.simulators).add(method)
        if repeated := [name.partition("#")[0] for name in script.sites if name.endswith("#2")]:
            layout.remarks.append(
                f"{method} uses the name {repeated[0]!r} twice in one step, in a loop, so those "
                f'sites can only be noise. Give each a name of its own, as f"{repeated[0]}_{{i}}".'
            )
    for run in runs:
        if any(has_moving_edge(term.law) for term in run.factors.values()):
            layout.pathwise = False
    _check_names(scripts)


def _check_names(scripts: dict[str, Script]) -> None:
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


def require_factors(layout: Layout, methods: Collection[str]) -> None:
    """Refuse an exact `predictive` that cannot be, since it leaves out the factors of a step."""
    weighing = {method for method, script in layout.scripts.items() if script.has_factors}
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
    law = run.sites[name].law
    if name in run.script.read:
        return bare(law).event_shape.numel() == 1
    return has_marginals(law)


def _kept_dtype(dtype: torch.dtype, layout: Layout) -> torch.dtype:
    return torch.int64 if dtype == torch.int64 else layout.dtype
