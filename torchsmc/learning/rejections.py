"""Parameters that the user's own code rejects by raising an error.

Whatever torchsmc can check is a mask, which gives a batch element a log-likelihood of -inf: the
range of each distribution's parameters, the parameters of each draw, and NaN. But `build` or a
model may also raise, from a check of its own, a distribution's validation or a factorisation. Such
an error does not say which point of a batch caused it.
"""

import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import torch
from torch import Tensor

from ..tensors.shapes import pad_right

T = TypeVar("T")

_MAX_TRIES = 100


def is_rejection(error: BaseException) -> bool:
    """Return whether a model raised `error`, or its cause, to reject its parameters.

    An error that torchsmc itself raises, for memory, shapes or a method's needs, is no rejection.
    The ready-made models count as the user's code.
    """
    if isinstance(error, torch.linalg.LinAlgError):
        return True
    if not isinstance(error, ValueError):
        return False
    modules = [
        frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_tb(error.__traceback__)
    ]
    package = modules[-1].split(".") if modules else []
    if package[:1] != ["torchsmc"] or package[1:2] == ["models"]:
        return True
    return error.__cause__ is not None and is_rejection(error.__cause__)


class Rejections:
    """Catches the rejections of one fit.

    Attributes:
        last: The latest rejection, for the message if no parameters are valid.
    """

    def __init__(self) -> None:
        self.last: Exception | None = None

    @contextmanager
    def caught(self) -> Iterator[None]:
        """End a `with` block at a rejection. Any other error is raised."""
        try:
            yield
        except Exception as error:
            if not is_rejection(error):
                raise
            self.last = error

    def call_on_valid_rows(
        self,
        function: Callable[[Tensor, bool], T],
        rows: Tensor,
        spare: Callable[[], Tensor] | None = None,
    ) -> tuple[T, Tensor]:
        """Call `function(rows, True)`, with each rejected row replaced by a valid one.

        Rejected rows are found by calls on parts of `rows`, whose second argument is False. If all
        are rejected, they are replaced by `spare()`, or without it the rejection is raised.

        Returns:
            The function's result, and a mask of the valid rows.
        """
        valid = torch.ones(len(rows), dtype=torch.bool, device=rows.device)
        given = rows
        for _ in range(_MAX_TRIES):
            with self.caught():
                return function(given, True), valid
            if valid.any():
                valid = valid & self._accepted(function, given)
            if valid.any():
                substitute = rows[valid.int().argmax()]
            elif spare is not None:
                substitute = spare()
            else:
                break
            given = rows.where(pad_right(valid, rows.dim()), substitute)
        assert self.last is not None
        raise self.last

    def _accepted(self, function: Callable[[Tensor, bool], object], rows: Tensor) -> Tensor:
        """Return a mask of the rows that `function` does not reject."""
        with self.caught():
            function(rows, False)
            return torch.ones(len(rows), dtype=torch.bool, device=rows.device)
        if len(rows) == 1:
            return torch.zeros(1, dtype=torch.bool, device=rows.device)
        return torch.cat([self._accepted(function, half) for half in rows.chunk(2)])
