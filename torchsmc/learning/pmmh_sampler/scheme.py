"""Chooses PMMH's estimator and its scheme of updates, and records why."""

from collections.abc import Collection, Mapping
from typing import NamedTuple, get_args

from torch import Tensor

from ...engine.explanation import Decision
from ...engine.prepared import PreparedRun
from ...tensors.arrays import Array
from ...tensors.checks import check_choice
from ...tensors.warn import warn
from ..final_checks import reporting_model_errors
from ..mcmc_loop import ChainProgress
from ..problem import Problem
from .blocked_mh import BlockedMoves
from .blocked_warmup import GlobalUpdate, warm_up_blocked
from .chain_state import PMMHState
from .joint_mh import warm_up_joint
from .parameter_roles import ParameterRoles, check_local_shapes, why_none_local


class Scheme(NamedTuple):
    """The arguments of `pmmh` that override its decisions."""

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
        self,
        problem: Problem,
        num_chains: int,
        num_steps: int,
        initial_params: Mapping[str, Array] | None,
        bar: ChainProgress,
    ) -> PMMHState:
        """Start the chains, and tune blocked moves if any parameter is local, or joint moves."""
        check_local_shapes(problem, self.local_params or ())
        choose_estimator(problem, num_chains, self.qmc)
        with reporting_model_errors(problem):
            points, estimates = problem.initial_points(num_chains, initial_params)
        is_declared = self.local_params is not None
        if roles := self._roles(problem, points):
            state, update_reason = warm_up_blocked(
                problem, roles, points, estimates, num_steps, bar, self.global_update
            )
            # The series may affect one another only near the posterior, so check again there.
            later = self._roles(problem, state.points)
            if later == roles:
                source = "local_params was given" if is_declared else "found by experiment"
                reason = f"{source}: an entry of a local parameter affects only its own series"
                record_scheme(problem, state, reason, update_reason)
                return state
            reason = "which series a parameter affects changed during warm-up"
        else:
            reason = "local_params is empty" if is_declared else why_none_local(problem)
        if self.global_update == "paths" or self.local_params:
            raise ValueError(
                f"pmmh cannot update local and global parameters in turn: {reason}. Leave out "
                "local_params and global_update, or use particle_gibbs to condition on paths."
            )
        state = warm_up_joint(problem, points, estimates, num_steps, bar)
        record_scheme(problem, state, reason)
        return state

    def _roles(self, problem: Problem, points: Tensor) -> ParameterRoles | None:
        if self.local_params is None:
            return ParameterRoles.of(problem, points)
        return ParameterRoles.declared(problem, points, self.local_params)


def choose_estimator(problem: Problem, num_chains: int, qmc: bool | None) -> None:
    """Decide whether the filters use quasi-Monte Carlo. `qmc` is the argument of `pmmh`."""
    problem.allows_qmc = qmc is not False
    prepared = problem.estimator(num_chains)
    problem.record(prepared.decisions()[1])
    warn_if_no_qmc(qmc, prepared)


def warn_if_no_qmc(qmc: bool | None, prepared: PreparedRun) -> None:
    """Warn if quasi-Monte Carlo was asked for, and this filter cannot use it."""
    if qmc and not prepared.uses_qmc:
        warn(f"qmc=True has no effect: {prepared.decisions()[1].reason}")


def record_scheme(problem: Problem, state: PMMHState, reason: str, update_reason: str = "") -> None:
    """Record the moves of warmed-up chains, with the reasons for them and their global update."""
    moves = state.moves
    if not isinstance(moves, BlockedMoves):
        choice = "all the parameters jointly, by independence proposals and a random walk"
        problem.record(Decision("scheme", choice, reason, "local_params="))
        return
    roles = {role: ", ".join(names) for role, names in moves.roles.to_dict().items() if names}
    partition = "; ".join(f"{role} ({names})" for role, names in roles.items())
    problem.record(Decision("scheme", f"in turn: {partition}", reason, "local_params="))
    if roles.keys() == {"local"}:
        return
    choice = f"on the average of {moves.num_filters} filter{'s' * (moves.num_filters > 1)}"
    if state.paths is not None:
        choice = "given a sampled path of each series"
        unused = "the filters that sample paths need independent particles"
        problem.record(Decision("quasi-Monte Carlo", "off", unused, "global_update="))
    problem.record(Decision("global update", choice, update_reason, "global_update="))
