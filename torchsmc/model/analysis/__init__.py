"""Model analysis: finds a model's dtype, device, shapes and properties by calling it."""

from collections.abc import Sequence
from functools import partial

import torch
from torch.distributions import Transform

from ...data.series import Data
from ...data.signature import PROPAGATION_METHODS, ModelSignature
from ...distributions.densities import assumed_marginal_size
from ...distributions.families import is_distribution
from ...distributions.reparam import bijection_to_support, has_batched_bounds
from ...distributions.score_function import accumulate_scores
from ...errors import ModelError
from ...tensors.context import model_context
from ...tensors.pytree import State, as_dict, leaves, requires_grad, tree_map
from ...tensors.rng_streams import new_stream, use_stream
from ...tensors.torch_compat import has_values
from ..properties import Property, record_finding
from .degenerate import why_degenerate, why_no_full_rank
from .dry_run import DryRun, result_or_error
from .hidden_reads import use_distributions
from .independence_checks import check_independence
from .jumps import find_jumps
from .passes import detaching_methods, drawing_methods, parameters_read, workload_of
from .periods import find_periods
from .population import find_static_coordinates, initial_population, spread_out
from .pyro_programs import check_predictive_has_factors, classify_programs
from .reductions import check_reductions
from .rounding import check_rounding
from .shapes import find_shapes

_STREAM = new_stream(0, "probe")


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
    dtype = data.dtype
    device = data.devices[0] if data.devices else torch.get_default_device()
    if particles is not None:
        dtype = next((x.dtype for x in leaves(particles) if x.is_floating_point()), dtype)
        device = device if data.devices else leaves(particles)[0].device
    tried = set()
    while (dtype, device) not in tried:  # A wrong guess still shows which tensors the model holds.
        tried.add((dtype, device))
        dry_run = DryRun(model, data, methods, ModelSignature(dtype, device), validate, particles)
        with model_context(dtype, device), use_stream(_STREAM, device), dry_run.recorder:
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
    parameters = [tensor for tensor in dry_run.captured() if tensor.requires_grad]
    signature.differentiable = bool(parameters) or requires_grad((data.y, data.inputs))
    signature.reads = parameters_read(calls, parameters)
    signature.random = drawing_methods(calls)
    signature.workload = workload_of(calls)
    if "initial" in signature.random:
        raise ModelError(
            "initial draws random numbers itself, so every particle would get the same draw. "
            "Return a distribution, or draw with pyro.sample."
        )
    is_learnt = any(x.method in ("initial", "transition") and x.requires_grad for x in calls)
    with model_context(signature.dtype, signature.device), use_stream(_STREAM, signature.device):
        _find_lost_gradients(dry_run, is_learnt)
        classify_programs(signature, dry_run.runs.values(), _has_missing_values(data))
        check_predictive_has_factors(signature, methods)
        with torch.no_grad():
            find_periods(dry_run)
            sizes = tree_map(
                assumed_marginal_size, as_dict(dry_run.distributions.get("likelihood"))
            )
            signature.assumed_marginals = tuple((key, n) for key, n in sizes.items() if n)
            signature.maps = _support_bijections(dry_run.distributions.get("transition"))
            if (transition := dry_run.distributions.get("transition")) is not None:
                reason = why_degenerate(transition)
                record_finding(signature, Property.NONDEGENERATE_TRANSITION, reason)
                record_finding(signature, Property.FULL_RANK, why_no_full_rank(transition))
            if validate and all(map(has_values, leaves(dry_run.x))):
                _check_values(dry_run, thorough)
        if signature.differentiable:
            find_jumps(dry_run, is_learnt)
    signature.remarks = list(dict.fromkeys(signature.remarks))
    return signature


def _check_values(dry_run: DryRun, thorough: bool) -> None:
    """Run the checks that read the values of tensors."""
    signature = dry_run.signature
    if not dry_run.data.start:
        if signature.dtype == torch.float32:
            check_rounding(dry_run)
        check_reductions(dry_run)
    if thorough and signature.complete:
        start = initial_population(dry_run)
        still = result_or_error(partial(find_static_coordinates, dry_run, start))
        signature.still = None if isinstance(still, Exception) else still
        check_independence(dry_run, spread_out(dry_run, start))


def _find_lost_gradients(dry_run: DryRun, is_learnt: bool) -> None:
    """Fill in `unscored` and `gradient_lost`.

    Each method that draws by itself is called with score-function terms on, to see whether they
    cover all its draws.
    """
    signature, recorder = dry_run.signature, dry_run.recorder
    lost = signature.random & detaching_methods(recorder.calls)
    drawing = sorted(signature.random & {*PROPAGATION_METHODS, "likelihood"})
    for method in drawing if signature.differentiable else ():
        leading_shape = torch.Size([2, 3]) + signature.batch
        x = tree_map(torch.Tensor.detach, dry_run.states(leading_shape))
        if is_learnt:  # The state has a gradient too, and may lose it.
            x = tree_map(lambda v: v.requires_grad_(v.is_floating_point()).clone(), x)
        first = len(recorder.calls)
        with torch.enable_grad(), recorder, accumulate_scores(leading_shape) as scores:
            outcome = result_or_error(partial(dry_run.call, method, x))
        if isinstance(outcome, Exception) or scores.is_partial:
            signature.unscored |= {method}
        if method in detaching_methods(recorder.calls[first:]) or scores.is_partial:
            lost.add(method)
        elif not isinstance(outcome, Exception):
            lost.discard(method)
    signature.gradient_lost = lost


def _has_missing_values(data: Data) -> bool:
    return data.y is not None and has_values(data.y) and bool(data.y.isnan().any())


def _support_bijections(distribution: object) -> dict[str | None, Transform | None]:
    """Return, for each part of the transition, the map from the reals onto its support.

    The map is None if the support's bounds differ between particles.
    """
    parts = (distribution if isinstance(distribution, dict) else {None: distribution}).items()
    return {
        k: None if has_batched_bounds(x) else bijection_to_support(x)
        for k, x in parts
        if is_distribution(x)
    }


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
