"""`python -m torchsmc.selfcheck` checks each code path on each device against an exact answer."""

import math
import platform
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from importlib.metadata import version
from typing import Literal, TypedDict, Unpack

import torch
from torch import Tensor
from torch.distributions import Binomial

import torchsmc

from .compiler.errors import describe_failure
from .data.series import Step
from .models import LinearGaussian

_REPLICATES = 1000
_MAX_Z_SCORE = 5.0
_SERIES = (0.9, 1.8, math.nan, 0.6, 2.1, 1.2) * 3

Check = Callable[[torch.device], Tensor]
"""Returns independent draws, along dimension 0, whose mean should be zero."""


class _FilterOptions(TypedDict, total=False):
    resampler: str
    compile: bool | Literal["cuda_graphs"]


def _linear(
    device: torch.device, coefficient: float | Tensor = 0.8
) -> tuple[LinearGaussian, Tensor]:
    coefficient = torch.as_tensor(coefficient, device=device)
    y = torch.tensor(_SERIES, device=device)[:, None].expand(-1, _REPLICATES)
    return LinearGaussian(coefficient, 1.0, 1.0, 2.0, scalar=True), y


def _filtering(
    kind: type[torchsmc.ParticleFilter],
    device: torch.device,
    online: bool = False,
    **options: Unpack[_FilterOptions],
) -> Tensor:
    """Check that the likelihood estimate is unbiased, and the mean too when weighted by it."""
    model, y = _linear(device)
    pf, exact = kind(model, 30, **options), model.kalman_filter(y)
    if online:
        stream = pf.online(seed=0)
        for y_t in y:
            stream.update(y_t)
        total, mean = stream.log_likelihood, stream.mean
    else:
        last = pf.run(y, seed=0, progress=False).state
        total, mean = last.log_likelihood, last.mean
    ratio = (total - exact.log_likelihood).exp()
    return torch.stack([ratio - 1, ratio * (mean - exact.mean[-1])], 1)


def _large(device: torch.device, **options: Unpack[_FilterOptions]) -> Tensor:
    """Check the likelihood estimate with 300,000 particles."""
    model, y = _linear(device)
    pf = torchsmc.BootstrapFilter(model, 300_000, ess_threshold=1.0, **options)
    totals = torch.stack([pf.log_likelihood(y[:2, 0], seed=seed) for seed in range(20)])
    return (totals - model.kalman_filter(y[:2, 0]).log_likelihood).exp() - 1


def _gradient(device: torch.device, **options: Unpack[_FilterOptions]) -> Tensor:
    """Check the pathwise gradient, weighted by the likelihood estimate."""
    coefficient = torch.full((_REPLICATES,), 0.8, device=device, requires_grad=True)
    model, y = _linear(device, coefficient)
    pf = torchsmc.BootstrapFilter(model, 40, **options)
    estimate = pf.log_likelihood(y[:2], seed=0, gradient="pathwise")
    exact = model.kalman_filter(y[:2]).log_likelihood
    gradient_error = torch.autograd.grad((estimate - exact).sum(), coefficient)[0]
    return gradient_error * (estimate - exact).detach().exp()


class _Thinning(torchsmc.StateSpaceModel):
    """Half of a population survives each step, and half of the survivors are observed."""

    def initial(self) -> Tensor:
        return torch.tensor(400.0)

    def transition(self, x: Tensor, step: Step) -> Tensor:
        return Binomial(x, torch.tensor(0.5)).sample()

    def likelihood(self, x: Tensor, step: Step) -> Binomial:
        return Binomial(x, torch.tensor(0.5))


def _counts(device: torch.device, **options: Unpack[_FilterOptions]) -> Tensor:
    """Check the likelihood estimate of a model that simulates binomial counts."""
    y = torch.tensor([math.nan, math.nan, 46.0], device=device)[:, None].expand(-1, _REPLICATES)
    estimate = torchsmc.BootstrapFilter(_Thinning(), 40, **options).log_likelihood(y, seed=0)
    return (estimate - math.log(math.comb(400, 46) * 0.125**46 * 0.875**354)).exp() - 1


def _checks(device: torch.device) -> Iterator[tuple[str, Check]]:
    bootstrap = partial(_filtering, torchsmc.BootstrapFilter)
    for path, compile in (("eager", False), ("compiled", True)):
        for name in ("systematic", "multinomial", "independent_weighted"):
            yield f"{path}, {name}", partial(bootstrap, resampler=name, compile=compile)
        yield f"{path}, adapted", partial(_filtering, torchsmc.FullyAdaptedFilter, compile=compile)
        yield f"{path}, 300,000 particles", partial(_large, compile=compile)
        yield f"{path}, count simulator", partial(_counts, compile=compile)
        yield f"{path}, online", partial(bootstrap, online=True, compile=compile)
    yield "eager, gradient", _gradient
    if device.type == "cuda":
        yield "compiled, gradient", partial(_gradient, compile=True)
        yield "CUDA graphs", partial(bootstrap, compile="cuda_graphs")


def _outcome(check: Check, device: torch.device) -> tuple[bool, str]:
    """Run a check twice. Return whether it passed, and the cells of its row in the table."""
    seconds = []
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", torchsmc.DegeneracyWarning)
            warnings.simplefilter("error", torchsmc.CompileWarning)
            for _ in range(2):
                start = time.perf_counter()
                draws = check(device).cpu().double()
                seconds.append(time.perf_counter() - start)
    except Exception as error:  # Whatever one path raises, the others must still be tried.
        return False, f"| | | FAILED: {describe_failure(error)}"
    z_score = float((draws.mean(0).abs() / (draws.std(0) / len(draws) ** 0.5)).max())
    passed = z_score < _MAX_Z_SCORE
    verdict = "ok" if passed else "FAILED"
    return passed, f"{z_score:.1f} | {seconds[0]:.2f} | {seconds[1]:.2f} | {verdict}"


def main() -> int:
    """Print the table, and return the exit status."""
    libraries = ", ".join(f"{name} {version(name)}" for name in ("torch", "numba"))
    print(f"torchsmc {torchsmc.__version__}, {libraries}, Python {platform.python_version()}")
    print(f"{platform.platform()}, {torch.get_num_threads()} threads")
    gpus = [torch.device("cuda", index) for index in range(torch.cuda.device_count())]
    print(*(f"{gpu}: {torch.cuda.get_device_name(gpu)}" for gpu in gpus), sep="\n")
    print("| device | path | standard errors off | first call, s | second, s | result |")
    print("| --- " * 6 + "|")
    failures = 0
    for device in (torch.device("cpu"), *gpus):
        for name, check in _checks(device):
            passed, cells = _outcome(check, device)
            failures += not passed
            print(f"| {device} | {name} | {cells} |", flush=True)
    print(f"\n{failures} failed." + " No CUDA device was found." * (not gpus))
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
