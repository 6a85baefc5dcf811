"""Going on from the result of a sampler."""

from ..data.columns import ColumnAligner
from ..tensors.arrays import Inputs, Observations
from ..tensors.checks import check_count
from .priors import Priors
from .problem import Build, Problem
from .results import Chains, SMC2Result


def require_resumable(resume: object, sampler: str) -> None:
    """Refuse anything but None, or a result of this sampler that can be gone on from."""
    if resume is None:
        return
    if not isinstance(resume, SMC2Result if sampler == "smc2" else Chains):
        raise TypeError(f"resume must be what {sampler} returned, got {type(resume).__name__}")
    assert isinstance(resume, SMC2Result | Chains)
    if resume.bookmark is None:
        lacks, way_out = "its tuned proposal", "Start again, with initial_params at its last draws"
        if sampler == "smc2":
            lacks, way_out = "the filters of its parameters", "Run smc2 on the whole series"
        raise ValueError(
            "this fit cannot be resumed: it was saved by an earlier release, or put together by "
            f"hand, and holds neither {lacks} nor a record of its data and priors. {way_out}."
        )
    if resume.bookmark.sampler != sampler:
        raise ValueError(f"these chains are from {resume.bookmark.sampler}, so resume them with it")


def problem_after(
    resume: Chains | SMC2Result | None,
    priors: Priors,
    build: Build,
    y: Observations,
    inputs: Inputs,
) -> Problem:
    """The problem, with its parameters and columns in the earlier order, if it is the same one."""
    if resume is None or resume.bookmark is None:
        return Problem(priors, build, y, inputs)
    earlier = resume.bookmark.fingerprint
    if set(priors) == set(earlier.priors):
        priors = {name: priors[name] for name in earlier.priors}
    arranger = ColumnAligner(resume.columns)
    problem = Problem(priors, build, arranger.y(y), arranger.inputs(inputs))
    earlier.require_match(problem, "in the fit to resume", may_grow=isinstance(resume, SMC2Result))
    return problem


def count_after(name: str, given: int | None, earlier: int | None, default: int, least: int) -> int:
    """A number of chains or of parameter particles, which going on cannot change."""
    if given is None:
        return default if earlier is None else earlier
    if earlier is not None and given != earlier:
        raise ValueError(f"{name} is {given}, but was {earlier} in the fit to resume; leave it out")
    return check_count(name, given, least)
