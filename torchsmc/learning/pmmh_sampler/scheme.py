"""Chooses PMMH's scheme of updates, warms it up, and records why it was chosen."""

from collections.abc import Collection, Generator
from typing import NamedTuple, get_args

from torch import Tensor

from ...engine.explanation import Decision
from ...engine.prepared import PreparedRun
from ...tensors.checks import check_choice
from ...tensors.warn import warn
from ..mcmc_loop import run_to_end
from .blocked_mh import BlockedMoves
from .blocked_warmup import BlockedWarmup, GlobalUpdate
from .chain_state import PMMHState
from .joint_mh import warm_up_joint
from .parameter_roles import COUPLING, RoleExperiment, find_roles
from .target import Target


class Scheme(NamedTuple):
    """The arguments that override the decisions of PMMH."""

    local_params: tuple[str, ...] | None
    global_update: GlobalUpdate
    qmc: bool | None

    @classmethod
    def of(
        cls, local_params: Collection[str] | None, global_update: GlobalUpdate, qmc: bool | None
    ) -> "Scheme":
        """Check the arguments as a user gives them."""
        check_choice("global_update", global_update, get_args(GlobalUpdate))
        if not (qmc is None or isinstance(qmc, bool)):
            raise TypeError(f"qmc must be True, False or None, got {qmc!r}")
        names = [local_params] if isinstance(local_params, str) else local_params
        return cls(None if names is None else tuple(sorted(names)), global_update, qmc)

    def warm_up(
        self, target: Target, points: Tensor, estimates: Tensor, prior_draws: Tensor, num_steps: int
    ) -> Generator[Tensor, None, PMMHState]:
        """Tune blocked moves if any parameter is local, or else joint moves.

        Args:
            target: The posterior.
            points: Where the chains start, `(chains, d)`.
            estimates: The log-likelihood estimates there, `(chains, series)`.
            prior_draws: Draws from the prior, `(count, d)`, which scale the first proposals.
            num_steps: The number of steps, after each of which the points are yielded.

        Returns:
            The warmed-up chains.
        """
        roles = find_roles(target, points, prior_draws, self.local_params)
        if isinstance(roles, str):
            self._allow_joint(target, roles)
            return (yield from warm_up_joint(target, points, estimates, prior_draws, num_steps))

        warmup = BlockedWarmup(target, roles, points, estimates, prior_draws)
        state, update_reason = yield from warmup.run(num_steps, self.global_update)
        # The series may affect one another only near the posterior, so check again there.
        if refuted := RoleExperiment(target, state.points, prior_draws).refuted(roles):
            self._allow_joint(target, f"after warm-up, {refuted[0]!r} affects more than it did")
            return run_to_end(warm_up_joint(target, points, estimates, prior_draws, num_steps))
        source = "local_params was given" if self.local_params else "found by experiment"
        reason = f"{source}: an entry of a local parameter affects only its own series"
        record_scheme(target, state, reason, update_reason)
        return state

    def record_estimator(self, target: Target, prepared: PreparedRun) -> None:
        """Record whether a filter uses quasi-Monte Carlo. Warn if that was asked for in vain."""
        decision = prepared.decisions()[1]
        target.record(decision)
        if self.qmc and not prepared.uses_qmc:
            warn(f"qmc=True has no effect: {decision.reason}")

    def _allow_joint(self, target: Target, reason: str) -> None:
        """Record that the parameters move jointly, or raise if the arguments rule that out."""
        if self.global_update == "paths" or self.local_params:
            raise ValueError(
                f"PMMH cannot update local and global parameters in turn: {reason}. Leave out "
                "local_params and global_update, or use particle_gibbs to condition on paths."
            )
        target.record(_jointly(reason))


def record_scheme(target: Target, state: PMMHState, reason: str, update_reason: str) -> None:
    """Record the moves of warmed-up chains, with the reasons for them and their global update."""
    moves = state.moves
    if not isinstance(moves, BlockedMoves):
        target.record(_jointly(reason))
        return
    roles = {role: ", ".join(names) for role, names in moves.roles.to_dict().items() if names}
    partition = "; ".join(f"{role} ({names})" for role, names in roles.items())
    target.record(Decision("scheme", f"in turn: {partition}", reason, "local_params="))
    if roles.keys() == {"local"}:
        return
    choice = f"on the average of {moves.num_filters} filter{'s' * (moves.num_filters > 1)}"
    if state.paths is not None:
        choice = "given a sampled path of each series"
        unused = "the filters that sample paths need independent particles"
        target.record(Decision("quasi-Monte Carlo", "off", unused, "global_update="))
    target.record(Decision("global update", choice, update_reason, "global_update="))


def warn_if_roles_fail(target: Target, state: PMMHState, prior_draws: Tensor) -> None:
    """Repeat the experiment on any roles where the chains ended, and warn if it refutes one."""
    if not isinstance(state.moves, BlockedMoves):
        return
    if refuted := RoleExperiment(target, state.points, prior_draws).refuted(state.moves.roles):
        warn(
            f"where the chains ended, {refuted[0]!r} affects a likelihood that its update leaves "
            f"out, so these draws may not be from the posterior: {COUPLING}. Sample again with "
            "local_params=()."
        )


def _jointly(reason: str) -> Decision:
    choice = "all the parameters jointly, by independence proposals and a random walk"
    return Decision("scheme", choice, reason, "local_params=")
