"""The keyword arguments that a filter hands on to `ParticleFilter`."""

from typing import Literal, TypedDict

from ..resampling.base import Resampler


class RunOptions(TypedDict, total=False):
    """The keyword arguments that do not choose the resampler or its threshold."""

    criterion: str
    compile: bool | Literal["inductor", "cuda_graphs", "cuda_kernel"]


class Options(RunOptions, total=False):
    """All the keyword arguments of `ParticleFilter`."""

    resampler: str | Resampler
    ess_threshold: float | None
