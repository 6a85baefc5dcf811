"""The exceptions that say why a step is not compiled."""

from collections.abc import Iterator
from contextlib import contextmanager

HOST_READ_MESSAGE = (
    "the model reads a value that changes from step to step into Python (an `if` on step.t or on "
    "a tensor, .item(), .numpy(), a list index or dict key, or validate_args=True); torch.where "
    "and tensor indexing can be compiled"
)


class Unsupported(Exception):
    """The step cannot be compiled. The message gives the reason."""


class BetterInPyTorch(Unsupported):
    """The step is better left to PyTorch's own kernels, as a large network is. It is no fault."""


class LeftToInductor(BetterInPyTorch):
    """The CUDA kernel does not take the step, so Inductor compiles it."""


class CompilationFailed(Unsupported):
    """Compiling raised an error. If it is the model's own, the eager run will raise it again."""


@contextmanager
def errors_as_unsupported() -> Iterator[None]:
    """Turn any exception raised in the block into an `Unsupported`."""
    try:
        yield
    except Unsupported:
        raise
    except Exception as error:  # A model, and PyTorch's compiler, may raise anything.
        raise CompilationFailed(describe_failure(error)) from error


def describe_failure(error: Exception) -> str:
    """Return one line that says why compiling failed."""
    if isinstance(error, Unsupported):
        return str(error)
    first_line = str(error).strip().partition("\n")[0]
    return f"{type(error).__name__}: {first_line}"
