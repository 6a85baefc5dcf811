"""Runs a function of tensors on the interpreter, with no filter around it."""

import numpy as np
import torch

from torchsmc.backends.cpu.vm.assembler import assemble
from torchsmc.backends.cpu.vm.frame import BLOCK, CONSTANTS, FRAME
from torchsmc.backends.cpu.vm.interpreter import interpreter
from torchsmc.backends.cpu.vm.jit_cache import callable_from_python
from torchsmc.compiler.ir.lowering import Lowered
from torchsmc.compiler.ir.scalarize import is_wide
from torchsmc.compiler.ir.terms import Level, Sheet
from torchsmc.compiler.trace.validate import graph_of
from torchsmc.tensors.context import validation

IN, OUT, FLAGS = 2, 3, 4


def natively(function, *args, examples=None, evenly=False):
    """`function(*args)`, where dimension 0 of each is the particles. It is traced on `examples`.

    It raises the error of the first check that any particle fails. With `evenly`, the first
    normal draw is spread along the first argument.
    """
    size, sheet = len(args[0]), Sheet()
    with validation(False), torch.no_grad():
        graph, result = graph_of(function, examples or [x[:2] for x in args], fuse_fills=False)
    columns = torch.cat([x.reshape(size, -1).double() for x in args], 1).T.numpy()
    places = iter(range(len(columns)))
    feeds = [
        [sheet.get("load", True, IN, 2 * next(places)).to(is_wide(x.dtype)) for _ in x[0].flatten()]
        for x in args
    ]
    sheet.even_along = feeds[0][0] if evenly else None
    lowered = Lowered(graph, sheet, (2,), feeds)
    stores = [x.to(True).put("store", OUT, 2 * i) for i, x in enumerate(lowered.outputs[0])]
    checks = lowered.checks_behind([x for output in lowered.outputs for x in output])
    effects = [check.failed.put("flag", FLAGS, place) for place, check in enumerate(checks, 1)]
    code, constants = assemble({"main": stores + effects}), lowered.pool(graph.constants)
    flags = np.zeros(1 + len(checks))

    given, found = (np.zeros((count, size + BLOCK)) for count in (len(columns), len(stores)))
    given[:, :size], registers, frame = columns, np.zeros(code.registers), np.zeros(1, FRAME)
    frame["registers"], frame["table"] = registers.ctypes.data, lowered.table.ctypes.data
    frame["seed"], frame["stride"] = int(torch.randint(2**62, ())), 4 * (size + BLOCK)
    frame["address"][0, [CONSTANTS, IN, OUT]] = [x.ctypes.data for x in (constants, given, found)]
    frame["address"][0, FLAGS] = flags.ctypes.data
    run = callable_from_python(interpreter())
    run(code.address(Level.MEMBER), frame.ctypes.data)
    run(code.address(Level.STEP), frame.ctypes.data)
    for start in range(0, size, BLOCK):
        frame["start"], frame["first"], frame["count"] = start, start, min(BLOCK, size - start)
        run(code.address("main"), frame.ctypes.data)
    for check, is_raised in zip(checks, flags[1:], strict=True):
        if is_raised:
            raise check.kind.error(check.kind.words)
    return torch.from_numpy(found[:, :size].T).reshape(size, *result.shape[1:]).to(result.dtype)
