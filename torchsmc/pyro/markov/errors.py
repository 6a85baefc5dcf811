"""The error for a program whose loop cannot be turned into a state-space model."""

from ...errors import ModelError


def refusal(reason: str) -> ModelError:
    """Return the error that gives a reason, and the other way to write the model."""
    return ModelError(
        f"marginalize cannot follow this program: {reason}. Otherwise, write the loop as "
        "StateSpaceModel.from_functions(initial, transition, likelihood), where transition(x, "
        "step) draws and returns all that the next step needs, and observe it with ParticleHMM."
    )
