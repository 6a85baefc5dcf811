"""`python -m torchsmc.selfcheck` checks each code path on each device against an exact answer.

With `--first-use DEVICE` it makes only the checks that the CUDA kernel must pass before it is used.
"""

import argparse
import math
import platform
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from importlib.metadata import version
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Binomial, Gamma, Poisson

import torchsmc

from .compiler.errors import describe_failure
from .data.series import Step
from .models import LinearGaussian
from .tensors.context import is_cuda

_REPLICATES = 1000
_PARTICLES = 40  # More than one warp of threads.
_MAX_Z_SCORE = 5.0
_MAX_STANDARD_ERROR = 0.2  # Wild results would otherwise hide behind their own spread.
_SERIES = (0.9, 1.8, math.nan, 0.6, 2.1, 1.2) * 3
_FIRST_USE_BYTES = 2**26
_CPU = torch.device("cpu")

Check = Callable[[torch.device, Any], Tensor]
"""Takes a device and a filter's `compile`. Returns independent draws, whose mean should be zero."""


class _Outcome(NamedTuple):
    """What a check gave: how it failed, if it did, and the seconds that each call took."""

    failure: str | None
    z_score: float = math.nan
    seconds: Sequence[float] = ()


def _linear(
    device: torch.device, coefficient: float | Tensor = 0.8
) -> tuple[LinearGaussian, Tensor]:
    coefficient = torch.as_tensor(coefficient, device=device)
    y = torch.tensor(_SERIES, device=device)[:, None].expand(-1, _REPLICATES)
    return LinearGaussian(coefficient, 1.0, 1.0, 2.0, scalar=True), y


def _filtering(
    device: torch.device,
    compile: Any,
    kind: type[torchsmc.ParticleFilter] = torchsmc.BootstrapFilter,
    resampler: str = "systematic",
    steps: int = len(_SERIES),
    online: bool = False,
) -> Tensor:
    """Check that the likelihood estimate is unbiased, and the mean too when weighted by it."""
    model, y = _linear(device)
    pf = kind(model, _PARTICLES, resampler=resampler, compile=compile)
    if online:
        stream = pf.online(seed=0)
        for y_t in y[:steps]:
            stream.update(y_t)
        total, mean = stream.log_likelihood, stream.mean
    else:
        result = pf.run(y[:steps], seed=0, progress=False)
        total, mean = result.log_likelihood, result.mean[-1]
    exact = model.kalman_filter(y[:steps])
    ratio = (total - exact.log_likelihood).exp()
    return torch.stack([ratio - 1, ratio * (mean - exact.mean[-1])], 1)


def _prepared(device: torch.device, compile: Any) -> Tensor:
    """Check a batch of parameters, other than the one that was prepared, as a sampler would."""

    def build(parameters: dict[str, Tensor]) -> torchsmc.ParticleFilter:
        model = LinearGaussian(parameters["coefficient"], 1.0, 1.0, 2.0, scalar=True)
        return torchsmc.BootstrapFilter(model, 1000, compile=compile)

    coefficient = torch.linspace(0.5, 0.9, 128, device=device)
    model, y = _linear(device, coefficient)
    prepared = torchsmc.prepare(build, {"coefficient": coefficient / 2}, y[:6, 0])
    estimate = prepared.log_likelihood({"coefficient": coefficient}, seed=0)
    return (estimate - model.kalman_filter(y[:6, 0]).log_likelihood).exp() - 1


def _large(device: torch.device, compile: Any) -> Tensor:
    """Check the likelihood estimate with 300,000 particles."""
    model, y = _linear(device)
    pf = torchsmc.BootstrapFilter(model, 300_000, ess_threshold=1.0, compile=compile)
    totals = torch.stack([pf.log_likelihood(y[:2, 0], seed=seed) for seed in range(20)])
    return (totals - model.kalman_filter(y[:2, 0]).log_likelihood).exp() - 1


def _smoothing(device: torch.device, compile: Any) -> Tensor:
    """Check the paths of backward simulation, weighted by the likelihood estimate."""
    model, y = _linear(device)
    pf = torchsmc.BootstrapFilter(model, _PARTICLES, compile=compile)
    found, exact = pf.smooth(y[:4], num_paths=4, seed=0), model.kalman_smoother(y[:4])
    return ((found.log_likelihood - exact.log_likelihood).exp() * (found.mean - exact.mean)).T


def _gradient(device: torch.device, compile: Any) -> Tensor:
    """Check the pathwise gradient, weighted by the likelihood estimate."""
    coefficient = torch.full((_REPLICATES,), 0.8, device=device, requires_grad=True)
    model, y = _linear(device, coefficient)
    pf = torchsmc.BootstrapFilter(model, _PARTICLES, compile=compile)
    estimate = pf.log_likelihood(y[:2], seed=0, gradient="pathwise")
    exact = model.kalman_filter(y[:2]).log_likelihood
    gradient_error = torch.autograd.grad((estimate - exact).sum(), coefficient)[0]
    return gradient_error * (estimate - exact).detach().exp()


class _Thinning(torchsmc.StateSpaceModel):
    """A negative binomial population. Half survive a step, and half of those are observed."""

    def initial(self) -> Gamma:
        return Gamma(400.0, 1.0)

    def transition(self, x: Tensor, step: Step) -> Tensor:
        population = torch.where(torch.as_tensor(step.t == 1), Poisson(x).sample(), x.round())
        return Binomial(population, torch.tensor(0.5)).sample()

    def likelihood(self, x: Tensor, step: Step) -> Binomial:
        return Binomial(x.round(), torch.tensor(0.5))


def _counts(device: torch.device, compile: Any) -> Tensor:
    """Check the likelihood estimate of a model with gamma, Poisson and binomial draws."""
    y = torch.tensor([math.nan, math.nan, 46.0], device=device)[:, None].expand(-1, _REPLICATES)
    pf = torchsmc.BootstrapFilter(_Thinning(), _PARTICLES, compile=compile)
    exact = math.comb(400 + 46 - 1, 46) * (1 / 9) ** 46 * (8 / 9) ** 400
    return pf.log_likelihood(y, seed=0).exp() / exact - 1


_FIRST_USE: dict[str, Check] = {
    "systematic": _filtering,
    "multinomial, adapted": partial(
        _filtering, kind=torchsmc.FullyAdaptedFilter, resampler="multinomial"
    ),
    "I-SIR": partial(_filtering, resampler="independent", steps=1),  # Later steps have a bias.
    "I-SIR-w": partial(_filtering, resampler="independent_weighted", steps=4),
    "count simulator": _counts,
    "prepared, 128 filters of 1,000": _prepared,
}
_ON_ALL_PATHS: dict[str, Check] = _FIRST_USE | {
    "stratified, auxiliary": partial(
        _filtering, kind=torchsmc.AuxiliaryFilter, resampler="stratified"
    ),
    "300,000 particles": _large,
    "smoother": _smoothing,
}
_WITH_GRADIENT = _ON_ALL_PATHS | {"gradient": _gradient}
_ALL = _WITH_GRADIENT | {"online": partial(_filtering, online=True)}


def _paths(device: torch.device) -> dict[bool | str, dict[str, Check]]:
    """Return the checks for each value of `compile` that has a path of its own on a device."""
    if not is_cuda(device):
        return {False: _ALL, True: _ALL}
    return {
        False: _ALL,
        "cuda_kernel": _ON_ALL_PATHS,
        "inductor": _WITH_GRADIENT,
        "cuda_graphs": {"systematic": _filtering},
    }


def _run_check(check: Check, device: torch.device, compile: bool | str, calls: int) -> _Outcome:
    seconds = []
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # PYTHONWARNINGS must not decide a verdict.
            warnings.simplefilter("error", torchsmc.CompileWarning)
            for _ in range(calls):
                start = time.perf_counter()
                draws = check(device, compile).cpu().double()
                seconds.append(time.perf_counter() - start)
    except Exception as error:  # Whatever one path raises, the others must still be tried.
        return _Outcome(describe_failure(error))
    standard_errors = draws.std(0) / len(draws) ** 0.5
    z_score = float((draws.mean(0).abs() / standard_errors).max())
    is_right = z_score < _MAX_Z_SCORE and standard_errors.max() < _MAX_STANDARD_ERROR
    return _Outcome(None if is_right else "a wrong result", z_score, seconds)


def _first_use(device: torch.device) -> int:
    """Make the checks of a first use in this process. Print the verdict, and return the status."""
    from .backends.cuda import first_use

    # PyTorch's allocator keeps this memory for the checks, so a full device fails here.
    torch.empty(_FIRST_USE_BYTES, dtype=torch.uint8, device=device)
    print(first_use.STARTED, flush=True)
    first_use.trust(device)
    for name, check in _FIRST_USE.items():
        if failure := _run_check(check, device, "cuda_kernel", calls=1).failure:
            print(f"{name}: {failure}")
            return 1
    print(first_use.PASSED)
    return 0


def _renew_verdict(device: torch.device) -> _Outcome:
    """Repeat the first-use check of a CUDA device, and store its verdict."""
    try:
        from .backends.cuda import first_use

        verdict = first_use.check_in_child(device)
    except (ImportError, RuntimeError) as error:  # There is no driver, or no NVRTC.
        return _Outcome(describe_failure(error))
    return _Outcome(None if verdict == first_use.PASSED else verdict)


def _print_table(devices: Sequence[torch.device]) -> int:
    """Print a row for each check on each path, and return the number of failures."""
    titles = "device | compile | check | standard errors off | first call, s | second, s"
    print(f"| {titles} | compiled on the CPU, s | result |\n" + "| --- " * 8 + "|")
    outcomes: dict[tuple[torch.device, bool | str, str], _Outcome] = {}

    def add_row(device: torch.device, compile: bool | str, name: str, outcome: _Outcome) -> None:
        outcomes[device, compile, name] = outcome
        on_cpu = outcomes.get((_CPU, True, name)) if device != _CPU else None
        seconds = [*(outcome.seconds or [math.nan] * 2), *(on_cpu.seconds[1:] if on_cpu else ())]
        numbers = [f"{outcome.z_score:.1f}", *(f"{x:.3f}" for x in seconds), ""][:4]
        cells = [str(device), repr(compile), name, *(x.replace("nan", "") for x in numbers)]
        result = f"FAILED: {outcome.failure}" if outcome.failure else "ok"
        print(f"| {' | '.join(cells)} | {result} |", flush=True)

    for device in devices:
        for compile, checks in _paths(device).items():
            if compile == "cuda_kernel":
                add_row(device, compile, "first use", verdict := _renew_verdict(device))
                if verdict.failure:
                    continue
            for name, check in checks.items():
                add_row(device, compile, name, _run_check(check, device, compile, calls=2))
    return sum(outcome.failure is not None for outcome in outcomes.values())


def main(arguments: Sequence[str] = ()) -> int:
    """Print the table, and return the exit status."""
    parser = argparse.ArgumentParser(prog="python -m torchsmc.selfcheck", description=__doc__)
    parser.add_argument("--first-use", metavar="DEVICE", type=torch.device)
    if (device := parser.parse_args(arguments).first_use) is not None:
        return _first_use(device)
    libraries = ", ".join(f"{name} {version(name)}" for name in ("torch", "numba"))
    print(f"torchsmc {torchsmc.__version__}, {libraries}, Python {platform.python_version()}")
    print(f"{platform.platform()}, {torch.get_num_threads()} threads")
    gpus = [torch.device("cuda", index) for index in range(torch.cuda.device_count())]
    print(*(f"{gpu}: {torch.cuda.get_device_name(gpu)}" for gpu in gpus), sep="\n")
    failures = _print_table([_CPU, *gpus])
    print(f"\n{failures} failed." + " No CUDA device was found." * (not gpus))
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
