"""Finds a model's dtype, device and shapes by calling it, and explains what does not fit."""

from collections.abc import Sequence
from functools import partial

import torch
from torch.distributions import Transform

from ...data.series import Data
from ...data.signature import PROPAGATION_METHODS, ModelSignature
from ...distributions.families import is_distribution
from ...distributions.reparam import bijection_to_support, has_batched_bounds
from ...distributions.score_function import accumulate_scores
from ...errors import ModelError
from ...tensors.context import model_context
from ...tensors.pytree import State, leaves, tree_map
from ...tensors.rng_streams import new_stream, use_stream
from ...tensors.torch_compat import has_values
from .dry_run import Trial, attempt
from .independence_checks import check_habits
from .numeric_checks import check_numbers
from .periods import find_periods
from .pyro_programs import require_factors, settle
from .shapes import find_shapes

_STREAM = new_stream(0, "probe")


def analyse_model(
    model: torch.nn.Module,
    data: Data,
    methods: Sequence[str] = (),
    *,
    particles: State = None,
    batch: Sequence[int] = (),
    validate: bool = True,
    thorough: bool = True,
) -> ModelSignature:
    """The `ModelSignature` of a model on `data`. It uses none of the caller's random numbers.

    Args:
        model: The model.
        data: The data, whose first rows are used.
        methods: What to try beside `initial`, `transition` and `likelihood`.
        particles: When going on from a state, its particles, of shape `(N, *batch, *event)`.
        batch: Their batch shape.
        validate: Whether the distributions validate their parameters.
        thorough: Whether to look for particles that mix, and for parts that never move.
    """
    dtype, device = data.dtype, data.devices[0] if data.devices else torch.get_default_device()
    if particles is not None:
        dtype = next((x.dtype for x in leaves(particles) if x.is_floating_point()), dtype)
        device = device if data.devices else leaves(particles)[0].device
    tried = set()
    while (dtype, device) not in tried:  # A wrong guess still shows which tensors the model holds.
        tried.add((dtype, device))
        trial = Trial(model, data, methods, ModelSignature(dtype, device), validate)
        trial.watcher.ignore(particles)
        with model_context(dtype, device), use_stream(_STREAM, device), trial.watcher:
            failure = attempt(partial(find_shapes, trial, particles, torch.Size(batch)))
        dtype, device = _placement(trial.watcher.held, dtype, device)
        _check_devices(device, data)
    if failure is not None:
        raise failure
    signature, watcher = trial.signature, trial.watcher
    used = watcher.held + leaves(data.y) + leaves(data.inputs)
    signature.differentiable = any(tensor.requires_grad for tensor in used)
    signature.random = set(watcher.random)
    if "initial" in signature.random:
        raise ModelError(
            "initial draws random numbers itself, so every particle would get the same draw. "
            "Return a distribution, or draw with pyro.sample."
        )
    with model_context(signature.dtype, signature.device), use_stream(_STREAM, signature.device):
        _find_lost_gradients(trial)
        settle(signature, trial.runs.values(), _has_gaps(data))
        require_factors(signature, methods)
        with torch.no_grad():
            find_periods(trial)
            signature.maps = _maps(trial.distributions.get("transition"))
            check_numbers(trial)
            if thorough and validate and signature.complete:
                check_habits(trial)
    signature.remarks = list(dict.fromkeys(signature.remarks))
    return signature


def _find_lost_gradients(trial: Trial) -> None:
    """Call each method that draws by itself with its draws scored, and see what is left out."""
    signature, watcher = trial.signature, trial.watcher
    lost = watcher.random & watcher.detached
    is_learnt = bool(watcher.learnt & {"initial", "transition"})
    for method in (
        sorted(watcher.random & {*PROPAGATION_METHODS, "likelihood"})
        if signature.differentiable
        else ()
    ):
        lead = torch.Size([2, 3]) + signature.batch
        x = tree_map(torch.Tensor.detach, trial.states(lead))
        if is_learnt:  # The state has a gradient too, and may lose it.
            x = tree_map(lambda v: v.requires_grad_(v.is_floating_point()).clone(), x)
        watcher.detached.discard(method)
        with torch.enable_grad(), watcher, accumulate_scores(lead) as scores:
            outcome = attempt(partial(trial.call, method, x))
        if isinstance(outcome, Exception) or scores.is_partial:
            signature.unscored |= {method}
        if method in watcher.detached or scores.is_partial:
            lost.add(method)
        elif not isinstance(outcome, Exception):
            lost.discard(method)
    signature.gradient_lost = lost


def _has_gaps(data: Data) -> bool:
    return data.y is not None and has_values(data.y) and bool(data.y.isnan().any())


def _maps(distribution: object) -> dict[str | None, Transform | None]:
    parts = (distribution if isinstance(distribution, dict) else {None: distribution}).items()
    return {
        k: None if has_batched_bounds(x) else bijection_to_support(x)
        for k, x in parts
        if is_distribution(x)
    }


def _placement(
    tensors: list[torch.Tensor], dtype: torch.dtype, device: torch.device
) -> tuple[torch.dtype, torch.device]:
    """As in PyTorch's own promotion, tensors with dimensions outrank those without."""
    floats = [t for t in tensors if t.dtype in (torch.float32, torch.float64)]
    dtypes = {t.dtype for t in floats if t.dim()} or {t.dtype for t in floats} or {dtype}
    # PyTorch takes a single number on the CPU among the tensors of any device.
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
