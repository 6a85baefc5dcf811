"""The step of a loop as three lists of instructions, and the state-space model that runs them."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from typing import Any, Literal, NamedTuple

import pyro
import torch
from pyro import poutine
from torch import Size, Tensor
from torch.distributions import Distribution

from ...data.series import Step
from ...distributions.density_terms import PointMass
from ...distributions.sampling import draw
from ...model.base import StateSpaceModel
from ...model.sites.terms import unmasked
from ...tensors.shapes import broadcast_shapes
from .batching import Layout, Operation, apply, leading
from .columns import UNFOLLOWED
from .errors import refusal
from .templates import Template, fill_distribution

Values = Mapping[str, Tensor]


class Result(NamedTuple):
    """A reference to the result of an instruction, which has `shape` in the program."""

    position: int
    shape: Size
    dtype: torch.dtype


class Load(NamedTuple):
    """Reads a parameter, the step's row of a column, or a part of the state."""

    source: Literal["parameters", "columns", "state"]
    name: str
    dtype: torch.dtype
    layout: Layout | None = None


class Call(NamedTuple):
    """Repeats a recorded call, which was made at `where`. A field is a `Result` or a number."""

    operation: Operation
    fields: tuple[Any, ...]
    where: str


class Sample(NamedTuple):
    """Makes a site.

    Attributes:
        name: Its name, without the step.
        template: The template of its distribution, whose `fields` follow.
        batch: Its batch shape in the program.
        event: Its event shape in the program.
        value: The value of a site that is only a weight, as a factor is. None for any other.
    """

    name: str
    template: Template
    fields: tuple[Any, ...]
    batch: Size
    event: Size
    value: Result | None
    mask: Result | None
    scale: Result | None


class Site(NamedTuple):
    """A site with the shapes of a filter. Its last batch dimensions are the `plates` of a step."""

    name: str
    distribution: Distribution
    plates: Size
    value: Tensor | None
    mask: Tensor | None
    scale: Tensor | None


class Method(NamedTuple):
    """One method of the model.

    Attributes:
        instructions: What it does, in order.
        outputs: The parts of the state that it returns. Each has a layout, and a result or None if
            this step lacks the part.
        batch: The shape of the plates around the loop.
    """

    instructions: tuple[Load | Call | Sample, ...]
    outputs: tuple[tuple[str, Layout, torch.dtype, Result | None], ...]
    batch: Size

    def run(
        self,
        parameters: Values,
        columns: Values,
        state: Values,
        choose: Callable[[Site], Tensor | None],
    ) -> dict[str, Tensor]:
        """Run the instructions, with the value that `choose` gives each site. Return the state."""
        sources = {"parameters": parameters, "columns": columns, "state": state}
        results: list[Any] = []
        drawn: dict[int, Tensor | None] = {}
        for instruction in self.instructions:
            if isinstance(instruction, Load):
                x = sources[instruction.source][instruction.name]
                x = x if instruction.layout is None else instruction.layout.to_program(x)
                results.append(x if x.dtype == instruction.dtype else x.to(instruction.dtype))
            elif isinstance(instruction, Call):
                results.append(_call(instruction, results))
            else:
                value = drawn[len(results)] = choose(self._site(instruction, results))
                layout = Layout.of_site(self.batch, instruction.batch, instruction.event)
                results.append(layout.to_program(value) if self.outputs else None)  # type: ignore[arg-type]
        parts = {}
        for name, layout, dtype, result in self.outputs:
            if result is None:
                parts[name] = torch.ones(layout.batch + layout.event, dtype=dtype)
                parts[name] = parts[name] * dtype.is_floating_point  # 0 is the safe index.
            elif (value := drawn.get(result.position)) is not None:
                parts[name] = value
            else:
                parts[name] = layout.to_filter(results[result.position], len(result.shape))
        return parts

    def leading_shape(self, parts: Values) -> Size:
        """Return the particle dimensions of a state."""
        ranks = {name: len(x.batch) + len(x.event) for name, x, *_ in self.outputs}
        return broadcast_shapes(Size(), *(leading(x, ranks[name]) for name, x in parts.items()))

    def broadcast(self, parts: Values, lead: Size) -> dict[str, Tensor]:
        """Return a state with these particle dimensions in every part."""
        shapes = {name: lead + x.batch + x.event for name, x, *_ in self.outputs}
        return {k: x if x.shape == shapes[k] else x.expand(shapes[k]) for k, x in parts.items()}

    def _site(self, sample: Sample, results: list[Any]) -> Site:
        def convert(x: Result | None, event: tuple[int, ...] = ()) -> Any:
            if x is None:
                return None
            layout = Layout.of_site(self.batch, sample.batch, event)
            return layout.to_filter(results[x.position], len(x.shape))

        plates = Layout.of_site(self.batch, sample.batch, ()).event
        tensors = [x for x in sample.fields if type(x) is Result]
        leads = (leading(results[x.position], len(x.shape)) for x in tensors)
        batch = broadcast_shapes(Size(), *leads) + self.batch + plates
        fields = iter(sample.fields)

        def field(dims: int | None, tail: tuple[int, ...], name: str) -> Any:
            if type(x := next(fields)) is not Result:
                return x
            is_shared = "unbroadcasted" in name or name.endswith("tril")
            if is_shared and results[x.position].dim() == dims:
                return results[x.position]
            event = (*tail, *x.shape[len(x.shape) - (dims or 0) :])
            value = convert(x, event)
            return value if value.shape == batch + event else value.expand(batch + event)

        distribution = fill_distribution(sample.template, batch, field)
        value = convert(sample.value, sample.event)
        mask, scale = convert(sample.mask), convert(sample.scale)
        return Site(sample.name, distribution, plates, value, mask, scale)


class Methods(NamedTuple):
    """The three methods of the model."""

    initial: Method
    transition: Method
    likelihood: Method


class LoopModel(StateSpaceModel):
    """The state-space model of a `pyro.markov` loop.

    Args:
        methods: What it does.
        parameters: The tensors that are the same at every step, and the first step's own.
    """

    def __init__(self, methods: Methods, parameters: Values) -> None:
        super().__init__()
        self.methods = methods
        self.values = dict(parameters)

    def initial(self) -> Any:
        method = self.methods.initial
        parts = method.run(self.values, {}, {}, _sample_in_pyro)
        if lead := method.leading_shape(parts):
            return method.broadcast(parts, lead)
        return {name: PointMass(parts[name], len(x.event)) for name, x, *_ in method.outputs}

    def transition(self, x: Values, step: Step) -> Any:
        method = self.methods.transition
        parts = method.run(self.values, step.inputs or {}, x, _sample_in_pyro)
        return method.broadcast(parts, method.leading_shape(x))

    def likelihood(self, x: Values, step: Step) -> None:
        self.methods.likelihood.run(self.values, step.inputs or {}, x, _sample_in_pyro)


def draw_site(lead: Size, site: Site) -> Tensor | None:
    """Draw a site for particles of the shape `lead`. Return None if the site is only a weight."""
    return draw(unmasked(site.distribution), lead + site.plates) if site.value is None else None


def _call(call: Call, results: list[Any]) -> Tensor:
    fields = [results[x.position] if type(x) is Result else x for x in call.fields]
    try:
        return apply(call.operation, fields)
    except torch.linalg.LinAlgError:  # The call is right, and its values are invalid.
        raise
    except UNFOLLOWED as error:
        name = getattr(call.operation.function, "__name__", "a function")
        raise refusal(
            f"{name}, called at {call.where}, fails on many particles or steps ({error})"
        ) from error


def _sample_in_pyro(site: Site) -> Tensor:
    with ExitStack() as stack:
        for dim, size in enumerate(reversed(site.plates)):
            stack.enter_context(pyro.plate(f"plate {'i' * dim} of a step", size))
        if site.mask is not None:
            stack.enter_context(poutine.mask(mask=site.mask))  # type: ignore[call-overload]
        if site.scale is not None:
            stack.enter_context(_Scale(site.scale))
        return pyro.sample(site.name, site.distribution, obs=site.value)  # type: ignore[arg-type]


class _Scale(poutine.scale_messenger.ScaleMessenger):
    """`poutine.scale`, without the check that reads the scale on the host."""

    def __init__(self, scale: Tensor) -> None:
        super().__init__(1.0)
        self.scale = scale
