"""The pretend accelerator keeps CUDA's rules, so that the other tests of this folder can fail."""

import copy
import io
from contextlib import suppress

import pytest
import torch

from tests.device import accelerator
from tests.device.accelerator import DEVICE, DeviceAssert, counting, without_float64

VALUES = torch.tensor([0.5, -1.0, 2.0])


def test_values_views_and_gradients_are_those_of_the_cpu():
    def gradient(x):
        x = x.clone().requires_grad_()
        y = x.outer(x).T.clone()
        y[1:].mul_(3)
        return torch.autograd.grad(y.logsumexp(0).sum(), x)[0]

    found = gradient(VALUES.to(DEVICE))
    assert found.device == DEVICE and found.cpu().equal(gradient(VALUES))


def test_a_copy_and_a_saved_tensor_have_memory_of_their_own():
    x, file = VALUES.to(DEVICE), io.BytesIO()
    torch.save(x, file)
    file.seek(0)
    copies = [copy.deepcopy(x), torch.load(file)]
    x.zero_()
    assert all(one.device == DEVICE and one.cpu().equal(VALUES) for one in copies)


def test_only_scalars_and_indices_of_the_cpu_mix_with_it():
    x = VALUES.to(DEVICE)
    assert (x * VALUES[2])[torch.tensor([1])].item() == -2
    for mix in (lambda: x + VALUES, lambda: torch.cat([x, VALUES]), lambda: VALUES[x > 0]):
        with pytest.raises(RuntimeError, match="device"):
            mix()


@pytest.mark.parametrize(
    ("work", "launches", "reads", "uploads"),
    [
        (lambda x: x[1:].exp().sum(), 2, 0, 0),
        (lambda x: bool(x.sum()), 1, 1, 0),
        (lambda x: x.tolist(), 0, 1, 0),
        (lambda x: x[x > 0], 2, 1, 0),
        (lambda x: x.new_tensor(1.0), 0, 0, 1),
    ],
)
def test_work_is_counted(work, launches, reads, uploads):
    x = VALUES.to(DEVICE)
    with counting() as counts:
        work(x)
    assert (counts.launches, counts.reads, counts.uploads) == (launches, reads, uploads)


@pytest.mark.parametrize(
    "work", [torch.poisson, torch.bernoulli, lambda x: x.multinomial(1), lambda x: x[2 * x.long()]]
)
def test_an_assert_cannot_be_caught_and_ends_all_work(work):
    x = VALUES.to(DEVICE)
    with pytest.raises(DeviceAssert), suppress(Exception):
        work(x)
    with pytest.raises(DeviceAssert):
        x + 1
    assert accelerator.reset()


def test_it_has_a_generator_of_its_own():
    host, own = torch.get_rng_state(), torch.pretend.get_rng_state()
    first = torch.randn(3, device=DEVICE)
    assert torch.get_rng_state().equal(host) and not torch.randn(3, device=DEVICE).equal(first)
    torch.pretend.set_rng_state(own)
    assert torch.randn(3, device=DEVICE).equal(first)


def test_it_can_lack_float64():
    x = VALUES.to(DEVICE)
    with without_float64():
        for widen in (x.double, lambda: x.sum(dtype=torch.float64)):
            with pytest.raises(TypeError, match="float64"):
                widen()
