"""Brings the bookmarks of earlier releases up to date.

Release 0.3.0 pickled a bookmark as a tree of classes. `moved.py` resolves their names to the
stand-ins below, which only hold the old fields and write them out as version 1 of the format in
`bookmark.py`. The stand-ins must never change: a later version is reached through `UPGRADES`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

from ..results.state import FilterState
from ..tensors.pytree import State
from ..tensors.rng_streams import Stream

UPGRADES: dict[int, Callable[[dict[str, Any]], dict[str, Any]]] = {}
"""For each version before today's, a function from its contents to those of the next version.

Such a function fills in the keys that the next version added.
"""


class OldProbe(NamedTuple):
    """Stands in for `learning.fingerprint._Probe`."""

    free: Tensor
    values: Tensor
    log_densities: Tensor


class OldFingerprint:
    """Stands in for `learning.fingerprint.Fingerprint`."""

    data: dict[str, Tensor]
    priors: dict[str, OldProbe]
    log_prior: Tensor
    model: str


def _fingerprint_in_version_1(old: OldFingerprint) -> dict[str, object]:
    priors = {
        name: {"unconstrained": free, "values": values, "log_densities": log_densities}
        for name, (free, values, log_densities) in old.priors.items()
    }
    return {"data": old.data, "priors": priors, "log_prior": old.log_prior, "model": old.model}


class OldStudents(NamedTuple):
    """Stands in for `learning.student.Students`."""

    log_weights: Tensor
    centres: Tensor
    roots: Tensor

    def to_version_1(self) -> dict[str, object]:
        return {"log_weights": self.log_weights, "locs": self.centres, "scale_trils": self.roots}


class OldProposals(NamedTuple):
    """Stands in for `learning.proposals.Proposals`."""

    factor: Tensor
    fit: OldStudents | None
    steps: int

    def to_version_1(self) -> dict[str, object]:
        return {
            "step_factor": self.factor,
            "mixture": self.fit and self.fit.to_version_1(),
            "num_random_walk": self.steps,
        }


class OldTuner:
    """Stands in for `learning.proposals.Tuner`, which a pickled Pyro kernel holds.

    It needs no conversion: an unpickled kernel draws only after `setup`, which makes a new tuner.
    """


class OldJoint(NamedTuple):
    """Stands in for `learning.joint.Joint`."""

    proposals: OldProposals

    def to_version_1(self) -> dict[str, object]:
        return {"kind": "joint", "proposals": self.proposals.to_version_1()}


class OldSplit(NamedTuple):
    """Stands in for `learning.split.Split`."""

    own: tuple[str, ...]
    upper: tuple[str, ...]
    shared: tuple[str, ...]

    def to_version_1(self) -> dict[str, object]:
        return {"local": list(self.own), "hyper": list(self.upper), "global": list(self.shared)}


class OldRidge(NamedTuple):
    """Stands in for `learning.ridges.Ridge`."""

    slopes: Tensor
    stretches: Tensor

    def to_version_1(self) -> dict[str, object]:
        return {"shift_slopes": self.slopes, "log_scale_slopes": self.stretches}


class OldPanel(NamedTuple):
    """Stands in for `learning.panel.Panel`."""

    split: OldSplit
    proposals: dict[str, OldProposals]
    ridge: OldRidge | None
    copies: int

    def to_version_1(self) -> dict[str, object]:
        roles = {"own": "local", "upper": "hyper", "shared": "global"}
        return {
            "kind": "blocked",
            "roles": self.split.to_version_1(),
            "proposals": {roles[kind]: old.to_version_1() for kind, old in self.proposals.items()},
            "recentering": self.ridge and self.ridge.to_version_1(),
            "num_filters": self.copies,
        }


class OldWalkers:
    """Stands in for `learning.walkers.Walkers`."""

    points: Tensor
    estimates: Tensor
    log_prior: Tensor
    accepted: Tensor
    moves: OldJoint | OldPanel
    turn: int
    path: State

    def to_version_1(self) -> dict[str, object]:
        return {
            "points": self.points,
            "estimates": self.estimates,
            "log_prior": self.log_prior,
            "num_accepted": self.accepted,
            "moves": self.moves.to_version_1(),
            "iteration": self.turn,
            "paths": self.path,
        }


class OldTunedWalk(NamedTuple):
    """Stands in for `learning.gibbs.TunedWalk`."""

    factor: Tensor
    moves: int


class OldGibbsChains:
    """Stands in for `learning.gibbs.GibbsChains`."""

    points: Tensor
    paths: State
    accepted: Tensor
    walk: OldTunedWalk
    turn: int

    def to_version_1(self) -> dict[str, object]:
        return {
            "points": self.points,
            "paths": self.paths,
            "num_accepted": self.accepted,
            "walk": {"step_factor": self.walk.factor, "num_moves": self.walk.moves},
            "iteration": self.turn,
        }


class OldChainsBookmark:
    """Stands in for `learning.bookmarks.ChainsBookmark`."""

    sampler: str
    fingerprint: OldFingerprint
    num_particles: int
    states: list[OldWalkers | OldGibbsChains]
    streams: list[Stream]

    def to_version_1(self) -> dict[str, object]:
        ranks = {
            rank: {"chains": state.to_version_1(), "stream": self.streams[rank]}
            for rank, state in enumerate(self.states)
        }
        return {
            "sampler": self.sampler,
            "fingerprint": _fingerprint_in_version_1(self.fingerprint),
            "num_particles": self.num_particles,
            "ranks": ranks,
        }


class OldCloudBookmark:
    """Stands in for `learning.bookmarks.CloudBookmark`."""

    fingerprint: OldFingerprint
    points: Tensor
    log_weights: Tensor
    log_likelihoods: Tensor
    share: slice
    filters: FilterState
    stream: Stream
    collapsed: int | None

    def to_version_1(self) -> dict[str, object]:
        theta_particles = {
            "points": self.points,
            "log_weights": self.log_weights,
            "log_likelihoods": self.log_likelihoods,
            "shard": {"start": self.share.start, "stop": self.share.stop},
            "filters": self.filters.state_dict(),
            "stream": self.stream,
            "collapsed_at": self.collapsed,
        }
        return {
            "sampler": "smc2",
            "fingerprint": _fingerprint_in_version_1(self.fingerprint),
            "theta_particles": theta_particles,
        }
