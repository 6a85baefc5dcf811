"""A known structure is not analysed or lowered again, and yet every change is seen."""

import gc
import os
import random
import threading
import weakref
from functools import lru_cache, partial
from types import ModuleType

import numpy as np
import pyro
import pytest
import torch
from torch.distributions import Normal, Poisson

import torchsmc
from tests import exact
from torchsmc.backends.common import programs
from torchsmc.compiler.trace.cache import LRUCache, VariantCache
from torchsmc.engine import signatures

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
CHANGES = [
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


@pytest.mark.slow
@pytest.mark.parametrize(("setup", "read", "change"), CHANGES)
def test_a_change_is_seen(setup, read, change, monkeypatch, tmp_path):
    monkeypatch.setattr(exact, "KNOB", 1, raising=False)
    monkeypatch.setenv("KNOB", "0")
    scope = TOOLS | {"Base": torchsmc.StateSpaceModel, "exact": exact, "path": tmp_path / "a"}
    with pyro.get_param_store().scope():
        exec(MODEL.format(read) + setup, scope)
        pf = torchsmc.BootstrapFilter(scope["model"], 4, compile=True)
        assert [pf.run(Y).mean[-1].item() for _ in range(2)] == [1, 1]
        exec(change, scope)
        assert [pf.run(Y).mean[-1].item() for _ in range(2)] == [3, 3]


def test_a_monkeypatch_of_a_ready_made_model_is_seen(monkeypatch):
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


@pytest.fixture
def work(monkeypatch):
    """Count the model analyses and the lowerings."""
    done = {"analyse_model": 0, "lower_step": 0}

    def count_calls(module, name):
        original = getattr(module, name)

        def counted(*args, **options):
            done[name] += 1
            return original(*args, **options)

        monkeypatch.setattr(module, name, counted)

    count_calls(signatures, "analyse_model")
    count_calls(programs, "lower_step")
    return done


class Switching(exact.Level):
    def __init__(self, pull, when, table):
        super().__init__(pull)
        self.when, self.table = when, table

    def transition(self, x, step):
        return 0.25 * x + (step.t > self.when) * self.pull + self.table[step.t]


def test_a_new_filter_with_new_numbers_is_neither_analysed_nor_lowered(work):
    y = torch.full((12,), torch.nan)
    for turn, (pull, when, size) in enumerate([(0.7, 3, 50), (2.2, 9, 50), (-4.0, 10, 333)]):
        model = Switching(pull, when, 1 + torch.rand(12))
        found = torchsmc.BootstrapFilter(model, size, compile=True).run(y).mean[-1]
        assert turn == 0 or work == {"analyse_model": 0, "lower_step": 0}
        assert abs(found - torchsmc.BootstrapFilter(model, size).run(y).mean[-1]) < 1e-4
        work.update(analyse_model=0, lower_step=0)


def test_a_seed_gives_the_same_numbers_whatever_was_cached(monkeypatch):
    def total():
        pf = torchsmc.BootstrapFilter(exact.Level(0.3, 0.7), 50, compile=True)
        return pf.log_likelihood(exact.SERIES, seed=1)

    monkeypatch.setattr(programs, "_PROGRAMS", VariantCache())
    assert total() == total()


def test_a_number_that_is_written_into_the_code_is_not_reused():
    for beta in (1.5, 4.0):
        softplus = torch.nn.Softplus(beta)
        model = exact.model_with(initial=lambda: 0.1, transition=lambda x, step, f=softplus: f(x))
        found = torchsmc.BootstrapFilter(model, 4, compile=True).run(Y).mean[-1]
        assert found == pytest.approx(softplus(torch.tensor(0.1)))


def test_new_numbers_get_the_errors_and_warnings_of_the_analysis():
    class Start(exact.Level):
        def __init__(self, centre=1.0, spread=1.0, **numbers):
            super().__init__(**numbers)
            self.centre, self.spread = centre, spread

        def initial(self):
            return Normal(self.centre, self.spread)

    def run(**numbers):
        torchsmc.BootstrapFilter(Start(**numbers), 50, compile=True).run(Y)

    for name, method in {"spread": "initial", "noise": "transition"}.items():
        run()
        with pytest.raises(torchsmc.ModelError, match=f"{method} failed at step"):
            run(**{name: -1.0})
    with pytest.warns(UserWarning, match="float32 cannot resolve the noise"):
        run(centre=5e6, noise=0.01)


def test_a_parameter_that_comes_to_need_a_gradient_gets_one(replayed):
    for needed in (False, True):
        model = exact.Level(torch.tensor(0.5, requires_grad=needed))
        total = torchsmc.BootstrapFilter(model, 50, compile=True).log_likelihood(exact.SERIES)
        assert total.requires_grad == needed


class Holder:
    generator = np.random.default_rng(0)

    def __init__(self):
        self.inside = {"legacy": [np.random.RandomState(0)]}


HELD, OWN = Holder(), random.Random(0)
RARE = {
    "a class": lambda: Holder.generator.random(),
    "a container": lambda: HELD.inside["legacy"][0].rand(),
    "NumPy's own": lambda: np.random.rand(),
    "Python's own": lambda: random.random(),
    "Python's": lambda: OWN.random(),
    "a new one": lambda: np.random.default_rng().random(),
    "a bound method": np.random.default_rng(1).random,
}


@pytest.mark.parametrize("name", RARE)
def test_a_rare_draw_from_outside_is_found_though_its_structure_is_known(name):
    def run(uniform):
        def transition(x, step):
            return Normal(x + 1 + float(uniform() < 1e-9), 1.0)

        torchsmc.BootstrapFilter(exact.model_with(transition=transition), 4, compile=True).run(Y)

    run(lambda: 0.5)
    with pytest.warns(torchsmc.CompileWarning, match="from outside PyTorch"):
        run(RARE[name])


def test_the_cache_is_bounded_and_keeps_what_was_used_last():
    cache = LRUCache(2)
    cache.put("a", 1), cache.put("b", 2), cache.get("a"), cache.put("c", 3)
    assert [cache.get(key) for key in "abc"] == [1, None, 3] and len(cache) == 2


def test_threads_share_a_program_but_not_its_numbers():
    found = {}

    def run(pull):
        model = exact.model_with(initial=lambda: 1.0, transition=lambda x, step: pull * x)
        filters = (torchsmc.BootstrapFilter(model, 4, compile=True) for _ in range(10))
        found[pull] = {pf.run(Y).mean[-1].item() for pf in filters}

    threads = [threading.Thread(target=run, args=(pull,)) for pull in (4.0, 5.0, 6.0)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert found == {pull: {pull} for pull in (4.0, 5.0, 6.0)}


def test_small_counts_and_then_large_ones_both_keep_their_digits():
    for count in (0.0, 7.0, 200.0, 4e6, 3.0):
        mean, y = count + 1.5 + count**0.5, torch.full((3,), count)
        model = exact.model_with(likelihood=lambda x, step, m=mean: Poisson(m + 0 * x))
        found = torchsmc.BootstrapFilter(model, 10, compile=True).log_likelihood(y)
        expected = Poisson(torch.tensor(mean).double()).log_prob(y.double()).sum()
        assert found.item() == pytest.approx(expected.item(), abs=1e-3)
