"""The tensors that one run of a program gives to the model of its loop."""

from typing import NamedTuple

import torch
from torch import Size, Tensor

from .batching import with_rank
from .columns import Formulas, as_tensor, number_dtype
from .errors import refusal
from .merging import Plan
from .recording import Recording


class LoopData(NamedTuple):
    """A plan with the values of one recording.

    Attributes:
        parameters: The tensors that are the same at every step.
        columns: The inputs, with time first.
        observations: The data of each observed site, `(T, *batch, *event)`.
    """

    plan: Plan
    formulas: Formulas
    device: torch.device
    parameters: dict[str, Tensor]
    columns: dict[str, Tensor]
    observations: dict[str, Tensor]

    @classmethod
    def of(cls, plan: Plan, formulas: Formulas) -> "LoopData":
        """Compute the values."""
        recording = formulas.recording
        sites = [x for one in recording.passes[:2] for x in one.statements]
        device = sites[-1].value.value.device if sites else recording.device
        parameters = {}
        for name, address in plan.parameters.items():
            x = address.find(recording).value
            is_tensor = isinstance(x, Tensor)
            parameters[name] = x if is_tensor else as_tensor(x, number_dtype(x, None), device)
        columns = {name: formulas.column(x, device) for name, x in plan.columns.items()}
        observations = {
            name: layout.to_filter(formulas.column(column, device), len(column.shape))
            for name, (column, layout) in plan.observations.items()
        }
        return cls(plan, formulas, device, parameters, columns, observations)

    @property
    def recording(self) -> Recording:
        """The recording."""
        return self.formulas.recording

    def row(self, t: int) -> dict[str, Tensor]:
        """Return the inputs of one step."""
        return {name: x[t] for name, x in self.columns.items()}

    def y(self) -> Tensor:
        """Return the observations as one tensor with time first, as a filter takes them."""
        shape = (self.recording.length, *self.recording.batch)
        parts = [*self.observations.values()] or [torch.zeros(shape, device=self.device)]
        return (
            parts[0] if len(parts) == 1 else torch.cat([x.reshape(*shape, -1) for x in parts], -1)
        )

    def require_masks_only_pad(self) -> None:
        """Raise if anything counts after a latent site is masked.

        Pyro leaves a masked site's density out, and a filter draws from it. The two agree only if
        nothing depends on the draw.
        """
        lead = Size([self.recording.length])
        for name, (whole, _, kind) in self.plan.counted.items():
            if kind != "latent":
                continue
            ended = (~self.formulas.column(whole, self.device)).cumsum(0) > 0
            for other, (_, partly, _) in self.plan.counted.items():
                counts = self.formulas.column(partly, self.device)
                rank = max(len(whole.shape), len(partly.shape))
                a, b = with_rank(ended, lead, rank), with_rank(counts, lead, rank)
                for dim in range(1, rank + 1):
                    if a.shape[dim] != b.shape[dim]:
                        a, b = a.any(dim, keepdim=True), b.any(dim, keepdim=True)
                if (a & b).any():
                    raise refusal(
                        f"the latent site {name!r} is masked, and so has no density, at or before "
                        f"a step where {other!r} counts. Mask only the observation at a gap"
                    )
