"""Checks that a sampler can resume from an earlier result."""

from typing import Any

from ..data.columns import ColumnAligner
from ..tensors.arrays import Inputs, Observations
from ..tensors.checks import check_count
from .bookmark import unpack_bookmark
from .entries import arrange_for_fit
from .fingerprint import ProblemFingerprint
from .priors import Priors
from .problem import Build, Problem
from .results import Chains, SMC2Result


def read_bookmark(resume: Chains | SMC2Result | None, sampler: str) -> dict[str, Any] | None:
    """Return the contents of the bookmark of `resume`, or None if there is no fit to resume.

    Raises:
        TypeError: If `resume` is not the type of result that `sampler` returns.
        ValueError: If the bookmark is missing, damaged, too new or from another sampler.
    """
    if resume is None:
        return None
    if not isinstance(resume, SMC2Result if sampler == "smc2" else Chains):
        raise TypeError(f"resume must be what {sampler} returned, got {type(resume).__name__}")
    if resume.bookmark is None:
        if sampler == "smc2":
            missing = "the filters of its parameters"
            advice = "Run smc2 on the whole series"
        else:
            missing = "its tuned proposal"
            advice = "Start again, with initial_params at its last draws"
        raise ValueError(
            "this fit cannot be resumed: it was saved by an earlier release, or put together by "
            f"hand, and holds neither {missing} nor a record of its data and priors. {advice}."
        )
    saved = unpack_bookmark(resume.bookmark)
    if saved["sampler"] != sampler:
        raise ValueError(f"these chains are from {saved['sampler']}, so resume them with it")
    return saved


def make_problem(
    priors: Priors,
    build: Build,
    y: Observations,
    inputs: Inputs,
    resume: Chains | SMC2Result | None,
    saved: dict[str, Any] | None,
) -> Problem:
    """Return the problem to sample, after checking it against the fit to resume, if there is one.

    The parameters and the columns of the data are put in that fit's order. `saved` is what
    `read_bookmark` returned for `resume`.
    """
    if resume is None or saved is None:
        return Problem(priors, build, y, inputs)
    earlier = ProblemFingerprint.from_dict(saved["fingerprint"])
    if set(priors) == set(earlier.priors):
        priors = {name: priors[name] for name in earlier.priors}
    aligner = ColumnAligner(resume.columns)
    y = arrange_for_fit(y, resume.columns, resume.units)
    problem = Problem(priors, build, aligner.y(y), aligner.inputs(inputs))
    earlier.require_match(problem, "in the fit to resume", may_grow=isinstance(resume, SMC2Result))
    return problem


def resolve_count(
    name: str, given: int | None, earlier: int | None, default: int, least: int
) -> int:
    """Return the number of chains or of parameter particles, which resuming cannot change."""
    if given is None:
        return default if earlier is None else earlier
    if earlier is not None and given != earlier:
        raise ValueError(f"{name} is {given}, but was {earlier} in the fit to resume; leave it out")
    return check_count(name, given, least)
