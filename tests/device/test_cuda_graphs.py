"""CUDA graphs, with a mock of the capture."""

import math

import pytest
import torch
from torch.distributions import Normal
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchsmc
from tests import exact
from tests.device.accelerator import DEVICE
from torchsmc.backends.inductor import cuda_graphs


class MockGraph(TorchDispatchMode):
    """Records operations and replays them on the same memory, as a CUDA graph does."""

    def __init__(self):
        super().__init__()
        self.calls, self.replays = [], 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        assert func is not torch.ops.aten.lift_fresh.default, "a copy from the host"
        assert all(map(torch.is_tensor, tree_leaves(result))), "a read on the host"
        self.calls += [(func, args, kwargs or {}, result)] * (not func.is_view)
        return result

    def replay(self):
        self.replays += 1
        for func, args, kwargs, result in self.calls:
            for old, new in zip(*map(tree_leaves, (result, func(*args, **kwargs))), strict=True):
                old.copy_(new)


MODEL = exact.model_with(
    transition=lambda x, step: Normal(0.8 * x + math.cos(step.t) + step.inputs, 1.0)
)
Y = exact.repeated(exact.SERIES.repeat(6), 2).to(DEVICE)
INPUTS = torch.linspace(-1, 1, 36, device=DEVICE)


def run(compile, resampler="systematic"):
    pf = torchsmc.BootstrapFilter(MODEL, 30, resampler=resampler, compile=compile)
    return lambda: pf.run(Y, inputs=INPUTS, seed=0, history=True)


@pytest.fixture
def graphs(monkeypatch):
    """The graphs that have been captured."""
    graphs = []

    def capture(work, device):
        work()
        with MockGraph() as graph:
            work()
        graphs.append(graph)
        return graph.replay

    monkeypatch.setattr(cuda_graphs, "capture", capture)
    return graphs


@pytest.mark.parametrize("resampler", ["systematic", "independent_weighted"])
def test_a_replay_gives_the_numbers_of_the_steps(resampler, graphs):
    expected = run(True, resampler)()
    assert not graphs
    found = run("cuda_graphs", resampler)()
    assert [graph.replays for graph in graphs] == [35 // cuda_graphs.STEPS]
    for name in ("particles", "ancestors", "log_weights", "mean", "log_likelihood"):
        assert getattr(found, name).equal(getattr(expected, name))


def test_a_prepared_filter_captures_one_graph_for_all_parameters(graphs):
    def build(parameters, compile="cuda_graphs"):
        return torchsmc.BootstrapFilter(exact.Level(parameters["pull"].tanh()), 30, compile=compile)

    calls = [{"pull": torch.tensor(pull, device=DEVICE)} for pull in (0.2, 0.9, -0.5)]
    prepared = torchsmc.prepare(build, calls[0], Y)
    for parameters in calls:
        expected = build(parameters, compile=True).log_likelihood(Y, seed=0)
        assert prepared.log_likelihood(parameters, seed=0).equal(expected)
    assert [graph.replays for graph in graphs] == [3 * (35 // cuda_graphs.STEPS)]


def test_a_capture_that_fails_warns_once_and_changes_nothing():
    attempt = run("cuda_graphs")
    with pytest.warns(torchsmc.CompileWarning, match="without CUDA graphs") as caught:
        results = [attempt(), attempt()]
    assert len(caught) == 1 and all(x.mean.equal(run(True)().mean) for x in results)
