"""Model analysis: finds a model's dtype, device, shapes and properties by calling it."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cache, partial

import torch

from ...data.series import Data
from ...data.signature import ModelSignature
from ...distributions.densities import assumed_marginal_size, has_marginals
from ...distributions.families import is_distribution, unwrap_independent
from ...distributions.reparam import bijection_to_support, has_batched_bounds
from ...distributions.supports import support_depends_on_parameters
from ...errors import ModelError
from ...tensors.context import model_context
from ...tensors.pytree import State, as_dict, leaves, requires_grad
from ...tensors.rng_streams import new_stream
from ...tensors.shapes import broadcast_shapes
from ...tensors.torch_compat import has_values
from ..placement import moved_to
from ..properties import Property, record_finding
from .degenerate import why_degenerate, why_no_full_rank
from .dry_run import DryRun, result_or_error
from .gradient_checks import find_jumps, find_lost_gradients
from .hidden_reads import use_distributions
from .independence_checks import check_independence, check_reductions, check_times_by_unit
from .passes import workload_of
from .periods import find_periods
from .population import find_static_coordinates, initial_population
from .pyro_programs import check_predictive_has_factors, classify_programs
from .rounding import check_rounding
from .shapes import find_shapes

_STREAM = new_stream(0, "probe")
_SUBSTEPS = "max_dt, or a start before the first time, puts states between the observations"


def analyse_model(
    model: torch.nn.Module,
    data: Data,
    methods: Sequence[str] = (),
    *,
    particles: State | None = None,
    batch: Sequence[int] = (),
    validate: bool = True,
    thorough: bool = True,
) -> ModelSignature:
    """Return the `ModelSignature` of a model on `data`, or raise an error that explains a misfit.

    The caller's random state is not used or changed.

    Args:
        model: The model.
        data: The data, whose first rows are used.
        methods: The methods to call besides `initial`, `transition` and `likelihood`.
        particles: When continuing from a state, its particles, of shape `(N, *batch, *event)`.
        batch: The batch shape of those particles.
        validate: Whether the distributions validate their parameters.
        thorough: Whether to look for dependence between particles, and for static coordinates.
    """
    units, data = data.units, data.expanded()
    dtype = data.dtype
    device = data.devices[0] if data.devices else moved_to(model) or torch.get_default_device()
    if particles is not None:
        dtype = next((x.dtype for x in leaves(particles) if x.is_floating_point()), dtype)
        device = device if data.devices else leaves(particles)[0].device
    tried = set()
    while (dtype, device) not in tried:  # A wrong guess still shows which tensors the model holds.
        tried.add((dtype, device))
        dry_run = DryRun(model, data, methods, ModelSignature(dtype, device), validate, particles)
        with model_context(dtype, device, _STREAM), dry_run.recorder:
            failure = result_or_error(partial(find_shapes, dry_run, particles, torch.Size(batch)))
            held = dry_run.captured()
            # What only a distribution reads has a say only if that distribution fails.
            if failure is None and not use_distributions(dry_run):
                held = dry_run.captured()
        if particles is None:  # `initial` may have chosen a dtype or device of its own.
            drawn = leaves(dry_run.x)
            held += [x for x in drawn if x.device != device or x.dtype.itemsize > dtype.itemsize]
        dtype, device = _infer_dtype_and_device(held, dtype, device)
        _check_devices(device, data)
    if failure is not None:
        raise failure
    signature, calls = dry_run.signature, dry_run.recorder.calls
    signature.differentiable = requires_grad((dry_run.captured(), data.y, data.inputs))
    signature.random = {x.method for x in calls if x.method and x.is_own_draw}
    if units is not None and data.y is None:  # Nothing else need show that there are several.
        signature.batch = broadcast_shapes(signature.batch, (units,))
    signature.workload = workload_of(calls)
    record_finding(signature, Property.NO_SUBSTEPS, _SUBSTEPS if data.has_substeps else None)
    if "initial" in signature.random:
        raise ModelError(
            "initial draws random numbers itself, so every particle would get the same draw. "
            "Return a distribution, or draw with pyro.sample."
        )
    with model_context(signature.dtype, signature.device, _STREAM):
        find_lost_gradients(dry_run)
        classify_programs(signature, data.y)
        check_predictive_has_factors(signature, methods)
        with torch.no_grad():
            find_periods(dry_run)
            _classify_likelihood(dry_run)
            if (transition := dry_run.distributions.get("transition")) is not None:
                _classify_transition(signature, transition)
            if validate and all(map(has_values, leaves(dry_run.x))):
                _check_values(dry_run, thorough)
        if signature.differentiable:
            find_jumps(dry_run)
    if moved_to(model) not in (None, device):
        signature.remarks.append(
            f"the model was moved to {moved_to(model)}, but it holds only plain numbers and the "
            f"data are on {device}, so it runs there. Move y and the inputs with .to(...)."
        )
    signature.remarks = list(dict.fromkeys(signature.remarks))
    return signature


def _classify_likelihood(dry_run: DryRun) -> None:
    """Fill in whether the weights are continuous, and what may be missing from an observation."""
    signature = dry_run.signature
    returned = as_dict(dry_run.distributions["likelihood"])
    parts = {key: part for key, part in returned.items() if is_distribution(part)}
    factors = [term.distribution for run in dry_run.runs.values() for term in run.factors.values()]
    signature.pathwise = not any(map(support_depends_on_parameters, [*parts.values(), *factors]))
    sizes = {key: assumed_marginal_size(part) for key, part in parts.items()}
    signature.assumed_marginals = tuple((key, size) for key, size in sizes.items() if size)

    def may_be_partly_missing(key: str | None) -> bool:
        spec = signature.scripts.get("likelihood")
        if spec and spec.parts[() if key is None else (key,)].site in spec.read:
            # Other sites need draws of the missing coordinates, which must be independent.
            return unwrap_independent(parts[key]).event_shape.numel() == 1
        return has_marginals(parts[key])

    indivisible = frozenset(key for key in parts if not may_be_partly_missing(key))
    if len(returned) == 1:
        signature.has_marginals = not indivisible
    else:
        signature.indivisible = indivisible


def _classify_transition(signature: ModelSignature, transition: object) -> None:
    """Fill in whether the transition is degenerate, and the maps onto its supports."""
    record_finding(signature, Property.NONDEGENERATE_TRANSITION, why_degenerate(transition))
    record_finding(signature, Property.FULL_RANK, why_no_full_rank(transition))
    for key, part in as_dict(transition).items():
        if is_distribution(part):  # No one map fits bounds that differ between particles.
            signature.maps[key] = None if has_batched_bounds(part) else bijection_to_support(part)


def _check_values(dry_run: DryRun, thorough: bool) -> None:
    """Run the checks that read the values of tensors."""
    signature = dry_run.signature
    start = cache(lambda: initial_population(dry_run))
    spread = cache(lambda: start().spread_out())
    if not dry_run.data.start:
        if signature.dtype == torch.float32:
            check_rounding(dry_run)
        check_reductions(dry_run, spread)
    if thorough and signature.complete:
        with suppress(Exception):
            signature.still = find_static_coordinates(start())
        check_independence(dry_run, spread())
        check_times_by_unit(dry_run, spread())


def _infer_dtype_and_device(
    tensors: list[torch.Tensor], dtype: torch.dtype, device: torch.device
) -> tuple[torch.dtype, torch.device]:
    """Return the dtype and device of a model that uses `tensors`, by default those given.

    As in PyTorch's type promotion, tensors with dimensions outrank scalars.
    """
    floats = [t for t in tensors if t.dtype in (torch.float32, torch.float64)]
    dtypes = {t.dtype for t in floats if t.dim()} or {t.dtype for t in floats} or {dtype}
    # PyTorch accepts a CPU scalar among the tensors of any device.
    devices = [t.device for t in tensors if t.dim() or not t.is_cpu] or [device]
    device = next((device for device in devices if device.type != "cpu"), devices[0])
    return max(dtypes, key=lambda dtype: dtype.itemsize), device


def _check_devices(device: torch.device, data: Data) -> None:
    for given in data.devices:
        if given != device:
            raise ValueError(
                f"the model is on {device}, but y or inputs are on {given}; "
                "move one of them with .to(...)"
            )
