"""A repeated compiled run skips its trace only if nothing that the model reads has changed."""

import gc
import os
import weakref
from functools import lru_cache, partial
from types import ModuleType

import numpy as np
import pyro
import pytest
import torch
from torch.distributions import Normal

import torchsmc
from tests import exact
from torchsmc.engine.native.tracing import Tracer

Y = torch.full((2,), torch.nan)
TOOLS = {"torch": torch, "np": np, "os": os, "pyro": pyro, "Normal": Normal}
TOOLS |= {"partial": partial, "lru_cache": lru_cache, "ModuleType": ModuleType}
MODEL = """
class Model(Base):
    def initial(self):
        return 0.0
    def transition(self, x, step):
        return x + ({})
    def likelihood(self, x, step):
        return Normal(x, 1.0)
model = Model()
"""

# What to set up, a way to read the number 1, and a way to make that 3.
PLAIN = [
    ("a = 1", "a", "a = 3"),
    ("model.a = 1", "self.a", "model.a = 3"),
    ("Model.a = 1", "self.a", "Model.a = 3"),
    ("Model.a = property(lambda self: b); b = 1", "self.a", "b = 3"),
    ("a = {'k': [1]}", "a['k'][0]", "a['k'][0] = 3"),
    ("a = torch.ones(2)", "a[1]", "a.numpy()[1] = 3"),
    ("a = np.ones(2)", "float(np.abs(a[1]))", "a[1] = 3"),
    ("model.a = torch.nn.PReLU(init=-1.0)", "self.a(x * 0 - 1)", "model.a.weight.data *= 3"),
    ("a = (lambda b: lambda: b)(1)", "a()", "a.__closure__[0].cell_contents = 3"),
    ("def a(b=1): return b", "a()", "a.__defaults__ = (3,)"),
    ("def a(): return 1", "a()", "a.__code__ = (lambda: 3).__code__"),
    ("a = 1", "[a for _ in range(1)][0]", "a = 3"),
    ("a = partial(max, 1)", "a(0)", "a = partial(max, 3)"),
    ("", "abs(1)", "abs = lambda _: 3"),
    ("a = ModuleType('a'); a.b = ModuleType('b'); a.b.c = 1", "a.b.c", "a.b.c = 3"),
    ("a = ModuleType('a'); a.c = 1; f = lambda m: m.c", "f(a)", "a.c = 3"),
    ("a = Normal(1.0, 1.0)", "a.mean", "a.loc.fill_(3)"),
]
OPAQUE = [
    ("a = ModuleType('a'); a.c = 1", "getattr(a, 'c')", "a.c = 3"),
    ("a = ModuleType('a'); a.c = 1", "a.__dict__['c']", "a.c = 3"),
    ("a = ModuleType('a'); a.__getattr__ = lambda _: b; b = 1", "a.c", "b = 3"),
    ("def a():\n from tests import exact\n return exact.KNOB", "a()", "exact.KNOB = 3"),
    ("os.environ['KNOB'] = '1'", "int(os.environ['KNOB'])", "os.environ['KNOB'] = '3'"),
    ("path.write_text('1')", "int(path.read_text())", "path.write_text('3')"),
    ("n = f'{path}.npy'; np.save(n, 1)", "int(np.load(n))", "np.save(n, 3)"),
    ("pyro.param('a', torch.ones(())); a = 'a'", "pyro.param(a).data", "pyro.param(a).data *= 3"),
    ("class A(list): pass\na = A([1])", "a[0]", "a[0] = 3"),
    ("class A: __slots__ = ['b']\na = A(); a.b = 1", "a.b", "a.b = 3"),
    ("b = 1; a = np.frompyfunc(lambda _: b, 1, 1)", "a(0)", "b = 3"),
    ("b = 1; a = lru_cache(0)(lambda: b)", "a()", "b = 3"),
    ("a = torch.ones(()); a.b = 1", "a.b", "a.b = 3"),
    ("a = torch.ones(()); a.grad = torch.ones(())", "a.grad", "a.grad *= 3"),
]


@pytest.mark.parametrize(("setup", "read", "change"), PLAIN + OPAQUE)
def test_a_change_is_seen(setup, read, change, monkeypatch, tmp_path):
    retraces, again = [], Tracer.again
    monkeypatch.setattr(Tracer, "again", lambda *args: retraces.append(1) or again(*args))
    monkeypatch.setattr(exact, "KNOB", 1, raising=False)
    monkeypatch.setenv("KNOB", "0")
    scope = TOOLS | {"Base": torchsmc.StateSpaceModel, "exact": exact, "path": tmp_path / "a"}
    with pyro.get_param_store().scope():
        exec(MODEL.format(read) + setup, scope)
        pf = torchsmc.BootstrapFilter(scope["model"], 4, compile=True)
        assert [pf.run(Y).mean[-1].item() for _ in range(2)] == [1, 1]
        assert bool(retraces) == ((setup, read, change) in OPAQUE)
        exec(change, scope)
        assert [pf.run(Y).mean[-1].item() for _ in range(2)] == [3, 3]


def test_a_patch_of_a_ready_made_model_is_seen(monkeypatch):
    pf = torchsmc.BootstrapFilter(torchsmc.models.StochasticVolatility(0, 0.5, 1), 4, compile=True)
    assert pf.run(Y).mean[-1] != 7
    monkeypatch.setattr(type(pf.model), "transition", lambda self, x, step: 0 * x + 7)
    assert pf.run(Y).mean[-1] == 7


def test_a_filter_that_its_model_refers_to_is_freed():
    def run():
        model = exact.model_with(transition=lambda x, step: Normal(x, pf.ess_threshold))
        pf = torchsmc.BootstrapFilter(model, 4, compile=True)
        pf.run(Y)
        return weakref.ref(pf)

    gone = run()
    gc.collect()
    assert gone() is None
