"""Sites that the model analysis did not see, because only some steps have them."""

from torch import Size, Tensor

from ...data.site_spec import SiteSpec
from ...distributions.sampling import draw
from ...errors import ModelError
from ...tensors.warn import warn
from .handler import SampleStatement
from .terms import as_event


def has_shape_of(site: SiteSpec, statement: SampleStatement, leading_shape: Size) -> bool:
    """Return whether a statement has the shape of the site that the analysis saw by its name."""
    if statement.distribution is None:
        return False
    shape = statement.distribution.batch_shape + statement.distribution.event_shape
    split = len(shape) - len(site.shape)
    return 0 <= split <= len(leading_shape) and shape[split:] == site.shape


def late_event_dims(statement: SampleStatement, leading_shape: Size) -> int | None:
    """Return how many batch dimensions of a site are event dimensions, for these particles.

    Return None if its shape is unrelated to theirs, as when it is for the particles that jump.
    """
    if statement.distribution is None:
        return None
    shape = statement.distribution.batch_shape
    if shape[: len(leading_shape)] == leading_shape:
        return len(shape) - len(leading_shape)
    if (shape + statement.distribution.event_shape)[: len(leading_shape)] == leading_shape:
        return None
    outside_plates = shape[: len(shape) - statement.plate_dims]
    is_batch = outside_plates == leading_shape[len(leading_shape) - len(outside_plates) :]
    return statement.plate_dims if is_batch else None


def warn_if_shared(statement: SampleStatement, method: str, leading_shape: Size) -> None:
    """Warn if a site that Pyro is left to draw does not have as many values for each particle."""
    if (distribution := statement.distribution) is None:
        return
    if (distribution.batch_shape + distribution.event_shape).numel() % leading_shape.numel():
        warn(
            f"{method} has a site at some steps whose shape does not begin with that of x. If "
            "particles share its draw, the result is wrong: give it the shape of x, or declare "
            "a vector as one event with .to_event(1)."
        )


def draw_late_site(
    method: str, t: object, leading_shape: Size, statement: SampleStatement
) -> Tensor | None:
    """Draw a site of a method in which the analysis saw none, or return None to let Pyro draw."""
    if statement.observed is not None or statement.scale is not None:
        raise late_factor_error(method, statement.name, t)
    dims = late_event_dims(statement, leading_shape)
    if dims is None or statement.distribution is None:
        warn_if_shared(statement, method, leading_shape)
        return None
    distribution = as_event(statement.distribution, dims)
    return None if distribution.batch_shape == leading_shape else draw(distribution, leading_shape)


def late_factor_error(method: str, name: str, t: object) -> ModelError:
    """Return the error for a site that adds to the weights, in a method that was seen not to."""
    return ModelError(
        f"the site {name!r} weights the particles at some steps only: {method} has it at step {t}, "
        "but has no obs=, pyro.factor or scale at its first. Write it at every step, and switch it "
        "off with poutine.mask, or mark its observation as missing with NaN."
    )
