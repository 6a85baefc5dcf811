"""The keyword arguments that a filter hands on to `ParticleFilter`."""

from typing import Literal, TypedDict

from ..resampling.base import Resampler


class RunOptions(TypedDict, total=False):
    """Those that do not choose how, or when, to resample."""

    criterion: str
    compile: bool | Literal["cuda_graphs"]


class Options(RunOptions, total=False):
    """All of them."""

    resampler: str | Resampler
    ess_threshold: float | None
