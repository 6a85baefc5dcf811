"""The errors and warnings that are torchsmc's own."""


class ModelError(ValueError):
    """A model's method is missing, has the wrong shape, or produced a NaN."""


class DegeneracyWarning(RuntimeWarning):
    """The weights of a filter all vanished, or fell on a single particle."""


class CompileWarning(RuntimeWarning):
    """`compile=True` could not be honoured, and the filter ran eagerly."""
