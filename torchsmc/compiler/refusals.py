"""Why a step is not compiled."""


class Unsupported(Exception):
    """The step cannot be compiled, for the reason given."""


class Heavy(Unsupported):
    """The step is mostly large matrix products, which suit Inductor and not the interpreter."""


def reason_of(error: Exception) -> str:
    """Why compiling failed, in a line."""
    if isinstance(error, Unsupported):
        return str(error)
    return f"{type(error).__name__}: {str(error).strip().splitlines()[0] if str(error) else ''}"
