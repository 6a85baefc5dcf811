"""Two ways to run a compiled step over many rows.

Each takes one program, or two that the carry's last tensor chooses between. Called with the carry
and the stacked rows, it gives the last carry, then the stacked reports.
"""

from typing import Any

import torch
from torch import Tensor

from .backend import cond, while_loop
from .nests import flatten
from .program import Program, compiled, enter, new_keys

_LENGTH = 128  # Steps in a call. Rows are padded to it, so that one program serves any series.
_MOST_CARRIED, _MOST_REPORTED = 2**18, 128
_KEY_STRIDE = 2**44  # More numbers than a step can draw.


def loop_of(programs: list[Program]) -> "HostLoop | GraphLoop":
    """The faster way for these programs."""
    carry, reports = map(flatten, programs[0].template)
    small = sum(x.numel() for x in carry) <= _MOST_CARRIED
    brief = sum(x.numel() for x in reports) <= _MOST_REPORTED
    plain = len({x.dtype for x in reports}) == 1 and not any(p.differentiable for p in programs)
    on_cpu = flatten(programs[0].args)[0].is_cpu  # A GPU would stall on the test of the loop.
    return GraphLoop(programs) if small and brief and plain and on_cpu else HostLoop(programs)


class HostLoop:
    """One call from Python for each step."""

    def __init__(self, programs: list[Program]) -> None:
        self.programs, self.template = [p.build() for p in programs], programs[0].template

    def __call__(self, carry: list[Tensor], rows: list[Tensor]) -> list[Tensor]:
        programs, size, length = self.programs, len(carry), len(rows[0])
        used = _used_rows(programs, size)
        columns = [
            x.contiguous().unbind() if i in used else [x] * length for i, x in enumerate(rows)
        ]
        reports = []
        for key, *row in zip(new_keys((length,), rows[0].device), *columns, strict=True):
            program = programs[bool(carry[-1])] if len(programs) > 1 else programs[0]
            results = program(key, carry + row)
            carry = list(results[:size])
            reports.append(results[size:])
        return carry + [torch.stack(parts) for parts in zip(*reports, strict=True)]


class GraphLoop:
    """A loop inside the graph, for steps that cost less than calling them from Python."""

    def __init__(self, programs: list[Program]) -> None:
        self.programs, self.template = programs, programs[0].template
        self.size, self.reports = len(flatten(self.template[0])), flatten(self.template[1])
        self.used = _used_rows(programs, self.size)
        self.constants = [x for program in programs for x in program.graph.constants]
        inputs = [enter(x) for x in flatten(programs[0].args)]
        example = self._arguments(inputs[: self.size], [x[None] for x in inputs[self.size :]])
        self._compiled = compiled(programs, lambda *tensors: self._loop(*tensors), example)

    def __call__(self, carry: list[Tensor], rows: list[Tensor]) -> list[Tensor]:
        length, tables = len(rows[0]), []
        for start in range(0, length, _LENGTH):
            block = [x[start : start + _LENGTH] for x in rows]
            *carry, table = self._compiled(self._arguments(carry, block))
            tables.append(table)
        parts = torch.cat(tables)[:length].split([x.numel() for x in self.reports], 1)
        shapes = (x.shape[::-1] for x in self.reports)
        return carry + [x.reshape(length, *shape) for x, shape in zip(parts, shapes, strict=True)]

    def _arguments(self, carry: list[Tensor], rows: list[Tensor]) -> list[Tensor]:
        key = new_keys((), carry[0].device)
        padded = [_padded(rows[place]) for place in self.used]
        return [key, torch.full_like(key, len(rows[0])), *carry, *padded, *self.constants]

    def _loop(self, key: Tensor, count: Tensor, *tensors: Tensor) -> list[Tensor]:
        """`count` steps. The carry, then a table with a row of reports for each."""
        size, width = self.size, sum(x.numel() for x in self.reports)

        def body(done: Tensor, table: Tensor, *rest: Tensor) -> Any:
            carry, (key, _, *fixed) = rest[:size], rest[size:]
            operands = (key + done * _KEY_STRIDE, done, *carry, *fixed)
            if len(self.programs) == 1:
                *carry, report = self._step(0, *operands)  # type: ignore[assignment]
            else:
                branches = [lambda *x, which=which: self._step(which, *x) for which in (1, 0)]
                *carry, report = cond(carry[-1].any(), *branches, operands)  # type: ignore
            return done + 1, report.where(torch.arange(_LENGTH)[:, None] == done, table), *carry

        def unfinished(done: Tensor, table: Tensor, *rest: Tensor) -> Tensor:
            return done < rest[size + 1]

        table = torch.zeros(_LENGTH, width, dtype=self.reports[0].dtype)
        start = (torch.zeros_like(count), table, *tensors[:size])
        _, table, *last = while_loop(unfinished, body, start, (key, count, *tensors[size:]))
        return [*last, table]

    def _step(self, which: int, key: Tensor, done: Tensor, *tensors: Tensor) -> Any:
        size, program = self.size, self.programs[which]
        inputs = dict(enumerate(tensors[:size]))
        for place, rows in zip(self.used, tensors[size:], strict=False):
            inputs[size + place] = rows.index_select(0, done[None])[0]
        first = size + len(self.used) + which * len(self.programs[0].graph.constants)
        constants = tensors[first : first + len(program.graph.constants)]
        results = program.lowered(key, *(inputs[place] for place in program.graph.used), *constants)
        return *(x.clone() for x in results[:size]), torch.cat(
            [x.reshape(-1) for x in results[size:]]
        )


def _used_rows(programs: list[Program], carried: int) -> list[int]:
    return sorted({i - carried for program in programs for i in program.graph.used if i >= carried})


def _padded(rows: Tensor) -> Tensor:
    if len(rows) == _LENGTH:
        return rows.contiguous()
    return torch.cat([rows, rows.new_zeros(_LENGTH - len(rows), *rows.shape[1:])]).contiguous()
