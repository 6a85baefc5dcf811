"""A Pyro program as the posterior that PMMH samples.

A program need not broadcast over a batch of latent values, so each point has a run of its own.
"""

import sys
from collections.abc import Iterable, Mapping

import torch
from pyro import poutine
from torch import Tensor

from ..engine.explanation import Decision
from ..engine.prepared import PreparedRun
from ..errors import CompileWarning, DegeneracyWarning
from ..learning.final_checks import NUM_CHECK_RUNS, FilterFailure, find_failure
from ..learning.rejections import Rejections
from ..tensors.context import widest_float
from ..tensors.pytree import State
from ..tensors.rng_streams import new_stream, use_stream
from ..tensors.shapes import pad_right
from ..tensors.warn import capture_warnings
from ..tensors.weights import NEG_INF
from .hmm import filter_arguments, masking_invalid_parameters, observed_value
from .program import PyroJointDensity, hmm_of, spans
from .sites import TraceSite, site_log_density
from .traced_density import TracedDensity


class PyroTarget:
    """Implements `Target` for a program. Its series are the batch elements of its filters.

    Args:
        density: The program's density.
        sites: The sample sites of any run.

    Attributes:
        rejections: Catches the errors by which the program rejects a point.
        decisions: What the sampler has decided, by subject.
    """

    max_count = sys.maxsize

    def __init__(self, density: PyroJointDensity, sites: Mapping[str, TraceSite]) -> None:
        filters = [hmm.pf for site in sites.values() if (hmm := hmm_of(site)) is not None]
        self.packing = density.packing
        self.is_compiled = all(pf.compile for pf in filters)
        self.num_particles = min((pf.num_particles for pf in filters), default=0)
        self.rejections = Rejections()
        self.decisions: dict[str, Decision] = {}
        self._density = density
        self._sites = sites
        self._num_series = density.series.numel()
        self._traced: TracedDensity | None = None

    def trace_at(self, position: Tensor, qmc: bool) -> list[PreparedRun]:
        """Evaluate points from a trace hereafter, if `TracedDensity.of` gives one.

        Returns:
            The filters of that trace.
        """
        with self.rejections.caught():  # The model analysis draws other states.
            self._traced = TracedDensity.of(self._density, position, qmc)
        return [] if self._traced is None else self._traced.likelihoods

    def series_coordinates(self) -> dict[str, Tensor]:
        series, found = self._density.series, {}
        device = self._sites[next(iter(self.packing.shapes))]["value"].device
        for name, coordinates in self.packing.coordinates(device).items():
            if spans(batch := self._sites[name]["fn"].batch_shape, series):
                owners = torch.arange(self._num_series, device=device).view(series).expand(batch)
                owners = pad_right(owners, coordinates.dim()).expand_as(coordinates)
                order = owners.flatten().argsort(stable=True)
                found[name] = coordinates.flatten()[order].view(self._num_series, -1)
        return found

    def log_prior(self, points: Tensor) -> Tensor:
        return self._evaluate(points, with_filters=False)[1]

    def evaluate(self, points: Tensor) -> tuple[Tensor, Tensor]:
        return self._evaluate(points, with_filters=True)

    def path_filters(self, points: Tensor, path: State | None = None) -> str:
        return "they are sampled only by learning.pmmh"

    def record(self, decision: Decision) -> None:
        if decision.override == "global_update=":  # Without paths there is nothing to choose.
            decision = decision._replace(override="")
        self.decisions[decision.subject] = decision

    def find_failure_at(self, position: Tensor) -> FilterFailure | None:
        """Run the program's filters at a position, and return any failure that they show."""

        def run() -> None:
            for site in self._density.sites(self._density.values(position)).values():
                if (hmm := hmm_of(site)) is not None:
                    y, inputs = filter_arguments(hmm, observed_value(hmm, site))
                    with poutine.block():
                        hmm.pf.run(y, inputs=inputs, progress=False)

        with (
            use_stream(new_stream(0, "verdict"), position.device),
            capture_warnings(CompileWarning),
        ):
            return find_failure([run] * NUM_CHECK_RUNS)

    def _evaluate(self, points: Tensor, with_filters: bool) -> tuple[Tensor, Tensor]:
        with capture_warnings(DegeneracyWarning):
            if self._traced is None:
                rows = [self._call(position, with_filters) for position in points]
            else:
                rows = []
                for values, log_prior in self._traced.log_priors(points, self._num_series + 1):
                    terms = self._traced.log_likelihoods(values) if with_filters else None
                    rows.append((self._estimates(terms, log_prior), log_prior))
        estimates, log_priors = (torch.stack(column) for column in zip(*rows, strict=True))
        return estimates.nan_to_num(NEG_INF, NEG_INF, NEG_INF), log_priors

    def _call(self, position: Tensor, with_filters: bool) -> tuple[Tensor, Tensor]:
        """Evaluate one point by a call of the program."""
        with self.rejections.caught(), masking_invalid_parameters():
            sites = self._density.sites(self._density.values(position))
            log_prior = self._density.log_prior(position, sites)
            terms = (site_log_density(x) for x in sites.values() if hmm_of(x) is not None)
            return self._estimates(terms if with_filters else None, log_prior), log_prior
        dtype = widest_float(position.device)
        rejected = position.new_full([self._num_series + 1], NEG_INF, dtype=dtype)
        return rejected[:-1], rejected

    def _estimates(self, terms: Iterable[Tensor] | None, log_prior: Tensor) -> Tensor:
        """Add up the filters' estimates by series. No filter runs if the prior rules them out."""
        if terms is not None:
            *by_series, rest = log_prior.tolist()
            if min(max(by_series), rest) > NEG_INF:
                series = self._density.series
                total = torch.zeros_like(log_prior[:-1])
                for term in terms:
                    is_one_each = term.numel() == self._num_series
                    total = total + (term if is_one_each else term.sum_to_size(series)).flatten()
                return total
        return torch.full_like(log_prior[:-1], NEG_INF)
