"""The papers' error measure, with its Monte Carlo error, and how results are shown."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

import torchsmc

warnings.simplefilter("ignore", torchsmc.DegeneracyWarning)  # Degeneracy is the subject here.

_AT_ONCE = 2**22  # Elements in the particles of one batch of runs.


class Figure(NamedTuple):
    """An estimate and its standard error."""

    value: float
    error: float

    def __str__(self) -> str:
        digits = 4 if self.error < 0.003 else 3 if self.error < 0.03 else 2
        return f"{self.value:.{digits}f} ± {self.error:.{digits}f}"


def average(values: Tensor) -> Figure:
    """The mean of independent values."""
    return Figure(float(values.mean()), float(values.std()) / len(values) ** 0.5)


def rmse(estimates: Tensor, truth: Tensor) -> Figure:
    """Equation 42 of the 2017 paper, for `(T, runs, *event)`, with the delta method's error."""
    squares = (estimates - truth).double().square().reshape(*truth.shape[:2], -1).sum(-1)
    roots = squares.mean(1, keepdim=True).sqrt()
    return Figure(float(roots.mean()), average((squares / (2 * roots)).mean(0)).error)


def filtered_means(pf: torchsmc.ParticleFilter, y: Tensor) -> Tensor:
    """`result.mean` for the runs along dimension 1 of `y`, a batch of them at a time."""
    runs = max(1, _AT_ONCE // (pf.num_particles * 2 * y[0, 0].numel()))
    return torch.cat([pf.run(part).mean for part in y.split(runs, 1)], 1)


def classical(model: torchsmc.StateSpaceModel, size: int) -> torchsmc.BootstrapFilter:
    """The papers' classical filter: multinomial resampling at every step."""
    return torchsmc.BootstrapFilter(model, size, resampler="multinomial", ess_threshold=1)


def independent(model: torchsmc.StateSpaceModel, size: int) -> dict[str, torchsmc.ParticleFilter]:
    """I-SIR and I-SIR-w."""
    return {
        "I-SIR": torchsmc.BootstrapFilter(model, size, resampler="independent"),
        "I-SIR-w": torchsmc.BootstrapFilter(model, size, resampler="independent_weighted"),
    }


def equal_budget(size: int) -> int:
    """Return how many classical particles make as many draws as `size` independent ones."""
    return (size**2 + size) // 2


def show(corner: str, rows: Mapping[Any, Mapping[str, Any]]) -> None:
    """Print a Markdown table."""
    columns = list(next(iter(rows.values())))
    lines = [[corner, *columns], ["---"] * (1 + len(columns))]
    lines += [[key, *(row[column] for column in columns)] for key, row in rows.items()]
    print(
        "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines),
        end="\n\n",
        flush=True,
    )


def draw(
    ax: Any, rows: Mapping[Any, Mapping[str, Figure]], only: Sequence[str] = (), **labels: Any
) -> None:
    """Plot each column against the rows' keys, with one standard error either way."""
    for column in only or next(iter(rows.values())):
        values, errors = zip(*(row[column] for row in rows.values()), strict=True)
        ax.errorbar(list(rows), values, errors, marker="o", markersize=3, linewidth=1, label=column)
    ax.set(**labels)
    ax.legend(fontsize="small")
