"""Runs a function of tensors on the interpreter, with no filter around it."""

import numpy as np
import torch

from torchsmc.backends.cpu.vm.assembler import assemble
from torchsmc.backends.cpu.vm.frame import FRAME, TILE_SIZE
from torchsmc.backends.cpu.vm.interpreter import interpreter
from torchsmc.backends.cpu.vm.jit_cache import callable_from_python
from torchsmc.compiler.ir.lowering import LoweredGraph
from torchsmc.compiler.ir.scalarize import needs_float64
from torchsmc.compiler.ir.segments import CONSTANTS
from torchsmc.compiler.ir.terms import Level, TermBuilder
from torchsmc.compiler.trace.validate import trace_graph
from torchsmc.tensors.context import set_validation

IN, OUT, FLAGS = 2, 3, 4


def natively(function, *args, examples=None, rqmc=False):
    """Return `function(*args)`, computed by the interpreter. It is traced on `examples`.

    Dimension 0 of each argument is the particles. The error of the first check that any particle
    fails is raised. With `rqmc`, the first normal draw is RQMC, sorted by the first argument.
    """
    size, builder = len(args[0]), TermBuilder()
    with set_validation(False), torch.no_grad():
        graph, result = trace_graph(function, examples or [x[:2] for x in args], fuse_fills=False)
    columns = torch.cat([x.reshape(size, -1).double() for x in args], 1).T.numpy()
    column_numbers = iter(range(len(columns)))
    feeds = [
        [
            builder.get("load", True, IN, 2 * next(column_numbers)).to(needs_float64(x.dtype))
            for _ in x[0].flatten()
        ]
        for x in args
    ]
    builder.rqmc_key = feeds[0][0] if rqmc else None
    lowered = LoweredGraph(graph, builder, (2,), feeds)
    stores = [x.to(True).put("store", OUT, 2 * i) for i, x in enumerate(lowered.outputs[0])]
    checks = lowered.checks_for(lowered.outputs)
    effects = [failed.put("flag", FLAGS, slot) for slot, (_, failed) in enumerate(checks, 1)]
    code, constants = assemble({"main": stores + effects}), lowered.constant_pool(graph.constants)
    flags = np.zeros(1 + len(checks))

    given, found = (np.zeros((count, size + TILE_SIZE)) for count in (len(columns), len(stores)))
    given[:, :size], registers, frame = columns, np.zeros(code.registers), np.zeros(1, FRAME)
    frame["registers"], frame["table"] = registers.ctypes.data, lowered.table.ctypes.data
    frame["seed"], frame["stride"] = int(torch.randint(2**62, ())), 4 * (size + TILE_SIZE)
    frame["address"][0, [CONSTANTS, IN, OUT]] = [x.ctypes.data for x in (constants, given, found)]
    frame["address"][0, FLAGS] = flags.ctypes.data
    run = callable_from_python(interpreter())
    run(code.address(Level.BATCH_ELEMENT), frame.ctypes.data)
    run(code.address(Level.STEP), frame.ctypes.data)
    for start in range(0, size, TILE_SIZE):
        frame["start"], frame["first"], frame["count"] = start, start, min(TILE_SIZE, size - start)
        run(code.address("main"), frame.ctypes.data)
    for (operation, _), is_raised in zip(checks, flags[1:], strict=True):
        if is_raised:
            raise operation.error(operation.description)
    return torch.from_numpy(found[:, :size].T).reshape(size, *result.shape[1:]).to(result.dtype)
