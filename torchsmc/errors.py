"""The exceptions and warnings that torchsmc defines."""


class ModelError(ValueError):
    """A model's method is missing, has the wrong shape, or produced a NaN."""


class DegeneracyWarning(RuntimeWarning):
    """All the weights of a filter are zero, or a single particle has all the weight."""


class CompileWarning(RuntimeWarning):
    """`compile=True` was given, but the filter could not be compiled and ran eagerly."""
