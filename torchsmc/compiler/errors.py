"""Why a step is not compiled."""

from collections.abc import Iterator
from contextlib import contextmanager

HOST_READ_MESSAGE = (
    "the model reads a value that changes from step to step into Python (an `if` on step.t or on "
    "a tensor, .item(), .numpy(), a list index or dict key, or validate_args=True); torch.where "
    "and tensor indexing can be compiled"
)


class Unsupported(Exception):
    """The step cannot be compiled, for the reason given."""


class NeedsInductor(Unsupported):
    """The step suits Inductor: it is on an accelerator, or is mostly large matrix products."""


class CompilationFailed(Unsupported):
    """Compiling raised an error. It may be the model's own, which an eager run will then show."""


@contextmanager
def errors_as_unsupported() -> Iterator[None]:
    """Whatever goes wrong in the block comes out as `Unsupported`."""
    try:
        yield
    except Unsupported:
        raise
    except Exception as error:  # A model, and PyTorch's compiler, may raise anything.
        raise CompilationFailed(describe_failure(error)) from error


def describe_failure(error: Exception) -> str:
    """Why compiling failed, in a line."""
    if isinstance(error, Unsupported):
        return str(error)
    first_line = str(error).strip().partition("\n")[0]
    return f"{type(error).__name__}: {first_line}"
