"""A mock GPU. It patches PyTorch irreversibly, so it must run in its own process.

The filter runs on CPU tensors, but takes an accelerator's branches. Each graph for Inductor
is moved to fake CUDA tensors, and written out for an A100. Its Triton kernels are then either built
to cubins, or, under `TRITON_INTERPRET=1`, run by Triton's interpreter.
"""

import contextlib
import importlib.util
import os
import re
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import torch
import torch.utils._triton
import triton
import triton.language as tl
from scipy import special
from torch._dynamo import device_interface
from torch._inductor import async_compile, compile_fx, config
from torch._inductor.graph import GraphLowering
from torch._inductor.runtime import triton_helpers, triton_heuristics
from torch._subclasses.fake_tensor import FakeTensorMode, unset_fake_temporarily
from torch.fx.experimental.proxy_tensor import make_fx
from torch.utils._python_dispatch import _disable_current_modes
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource
from triton.runtime.interpreter import InterpreterBuilder, TensorHandle

from torchsmc.tensors import context

INTERPRETS = os.environ.get("TRITON_INTERPRET") == "1"
CUDA, FOLDER = torch.device("cuda", 0), tempfile.TemporaryDirectory()
A100 = SimpleNamespace(
    name="A100",
    gcnArchName="",
    major=8,
    minor=0,
    multi_processor_count=108,
    regs_per_multiprocessor=65536,
    max_threads_per_multi_processor=2048,
    max_threads_per_block=1024,
    warp_size=32,
    total_memory=2**35,
)
META = torch.library.Library("aten", "IMPL")
graphs = []
"""The statistics of each graph compiled so far."""


class Kernel:
    """Stands in for Inductor's launcher, with sizes of blocks such as it would pick."""

    def __init__(self, kind, function, hints, meta):
        self.kind, self.function, self.hints, self.meta = kind, function, hints, meta
        names = [name for name in meta["signature"] if name.endswith("BLOCK")]
        wide = "R0_BLOCK" if "R0_BLOCK" in names else "XBLOCK" if kind == "pointwise" else None
        narrow = 1 if kind == "split_scan" or not INTERPRETS else min(64, hints["x"])
        self.blocks = {name: 256 if name == wide else narrow for name in names}

    def run(self, *args, stream=None):
        given = dict(zip(self.meta["signature"], args, strict=False))

        def count(axis):
            return triton.cdiv(given[f"{axis}numel"], self.blocks.get(f"{axis.upper()}BLOCK", 1))

        axes = ("r0_", "x") if self.kind == "split_scan" else "xyz"
        grid = tuple(count(axis) for axis in axes if f"{axis}numel" in given)
        with np.errstate(all="ignore"):
            self.function[grid](
                *(x.detach() if torch.is_tensor(x) else x for x in args), **self.blocks
            )

    def build(self, capabilities):
        source = ASTSource(
            self.function, self.meta["signature"], self.meta["constants"] | self.blocks
        )
        built = [triton.compile(source, target=GPUTarget("cuda", x, 32)).asm for x in capabilities]
        assert all(asm["cubin"] for asm in built)
        return {
            "kind": self.kind,
            "sizes": self.hints,
            "scans": "associative_scan" in self.function.src,
            "float64": "f64" in built[0]["ttir"],
        }


class Library:
    """libdevice by NumPy, since the interpreter has none."""

    def __getattr__(self, name):
        names = {"lgamma": special.gammaln, "rsqrt": lambda x: x**-0.5, "mul_rn": np.multiply}
        function = names.get(name) or getattr(np, name, None) or getattr(special, name)

        def call(x, *others):
            value = function(x.handle.data, *(getattr(y, "handle", y).data for y in others))
            kind = tl.int1 if value.dtype == bool else x.dtype
            value = value if value.dtype == bool else value.astype(x.handle.data.dtype)
            whole = tl.block_type(kind, x.shape) if x.type.is_block() else kind
            return tl.core.tensor(TensorHandle(value, kind), whole)

        return call


def module_of(source):
    path = Path(FOLDER.name) / f"generated_{len(os.listdir(FOLDER.name))}.py"
    path.write_text(source)
    spec = importlib.util.spec_from_file_location(path.stem, path)
    module = sys.modules[path.stem] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    if INTERPRETS:
        module.libdevice = Library()
    return module


class Written(Exception):
    """Carries Inductor's code out before it is loaded."""


def write_only(lowering):
    source = lowering.codegen()[0].value
    sizes = {x.get_name(): x.get_numel() for x in lowering.buffers if x.has_tensor_output()}
    made = re.findall(r"(\w+) = empty_strided_cuda", source)
    largest = max((int(sizes.get(name, 0)) for name in made), default=0)
    graphs.append({"source": source, "bytes": int(lowering.count_bytes()[0]), "largest": largest})
    raise Written


def on_cuda(graph, inputs):
    """Return the same graph on fake CUDA tensors, and those tensors."""
    moved = torch.fx.GraphModule(graph, torch.fx.Graph())
    moved.graph.output(moved.graph.graph_copy(graph.graph, {}))
    for node in moved.graph.nodes:
        if "device" in node.kwargs:
            node.update_kwarg("device", CUDA)
    moved.recompile()
    with FakeTensorMode():
        fakes = [
            torch.empty_strided(x.shape, x.stride(), dtype=x.dtype, device=CUDA) for x in inputs
        ]
        return make_fx(moved, tracing_mode="fake")(*fakes), fakes


def compile_for_cuda(graph, inputs, capabilities, inner=compile_fx.compile_fx_inner, **options):
    before, no_context = len(graphs), torch._guards.tracing(None)
    with _disable_current_modes(), unset_fake_temporarily(), no_context, torch.no_grad():
        moved, fakes = on_cuda(graph, inputs)
        try:
            with (
                fakes[0].fake_mode,
                torch._inductor.virtualized.V.set_fake_mode(fakes[0].fake_mode),
            ):
                inner(moved, fakes, is_inference=options.get("is_inference", False))
        except Exception:
            if len(graphs) == before:
                raise
        found = graphs[-1]
        source = found.pop("source")
        body = source.split("def call(")[1].split("\ndef ")[0]
        found["launches"] = len(re.findall(r"\.run\(|extern_kernels\.|\.zero_\(", body))
        found["launches"] += len(
            re.findall(r"^[^#]*aten\.\w+\.\w+\(|^[^#]*aten\.\w+_\(", body, re.M)
        )
        for pattern, plain in [
            (r"guards\._empty_strided_cuda", "guards._empty_strided_cpu"),
            (r"torch\.cuda\._DeviceGuard\(0\)", "torch.no_grad()"),
            (r"torch\.cuda\.set_device\(0\)|get_raw_stream\(0\)", "None"),
            (r"device\(type='cuda', index=0\)", "device('cpu')"),
        ]:
            source = re.sub(pattern, plain, source)
        module = module_of(source)
        kernels = [x for x in vars(module).values() if isinstance(x, Kernel)]
        found["kernels"] = [] if INTERPRETS else [x.build(capabilities) for x in kernels]

    def call(tensors):
        expected = graph(*tensors)
        if not INTERPRETS:
            return expected
        results = module.call([x.clone() for x in tensors])
        pairs = (pair for pair in zip(results, expected, strict=True) if pair[1] is not None)
        same = [torch.isclose(a, b, 1e-4, 1e-4).double().mean().item() for a, b in pairs]
        found["agreement"] = min(found.get("agreement", 1), *same)
        return results

    call._boxed_call, call.current_callable = True, call
    return call


def install(capabilities=(80, 90)):
    """Patch PyTorch, so that whatever Inductor would compile for a CPU is compiled for a GPU."""
    context.HOST = "none"
    config.compile_threads, config.fx_graph_cache = 1, False
    config.triton.autotune_at_compile_time = False
    interface = device_interface.CudaInterface
    for owner in (torch.cuda, interface, interface.Worker):
        owner.get_device_properties = staticmethod(lambda device=None: A100)
        owner.current_device = staticmethod(lambda: 0)
    torch.cuda.get_device_capability = lambda device=None: (8, 0)
    torch.cuda.get_device_name = lambda device=None: A100.name
    torch.cuda.device = lambda device: contextlib.nullcontext()
    interface.raise_if_triton_unavailable = staticmethod(lambda device=None: None)
    for module in list(sys.modules.values()):
        if getattr(module, "__name__", "").startswith(("torch._inductor", "torch.utils._triton")):
            vars(module).update(
                {"has_triton": lambda: True} if "has_triton" in vars(module) else {}
            )
    torch.utils._triton.triton_hash_with_backend = lambda: "none"
    triton_helpers.set_driver_to_gpu = lambda: None
    triton_helpers.libdevice = Library() if INTERPRETS else triton_helpers.libdevice
    async_compile.AsyncCompile.triton = lambda _, name, text, **__: getattr(module_of(text), name)
    for kind in ("pointwise", "reduction", "persistent_reduction", "split_scan"):

        def decorator(size_hints, triton_meta, kind=kind, **_):
            return lambda function: Kernel(kind, function, size_hints, triton_meta)

        setattr(triton_heuristics, kind, decorator)
    # With no rule for its shape, fake tensors would run the real kernel to find it.
    META.impl("binomial", lambda count, *_, **__: torch.empty_like(count), "Meta")
    # The interpreter's atomics misread an operand that is broadcast.
    InterpreterBuilder.create_broadcast = lambda _, x, shape: TensorHandle(
        np.broadcast_to(x.data, shape).copy(), x.dtype.scalar
    )
    GraphLowering.compile_to_module = write_only
    compile_fx.compile_fx_inner = lambda *a, **k: compile_for_cuda(*a, capabilities, **k)
