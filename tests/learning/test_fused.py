import pytest
import torch
from torch.testing import assert_close

import dms_torch as dms
from dms_torch.learning.fused import choice, launch
from tests.scenes import noisy_scene


@pytest.fixture
def launches(monkeypatch):
    """Sends images of every size to the kernel, and lists its launches."""
    seen, run = [], launch.run_fused
    monkeypatch.setattr(choice, "SMALLEST", 1)
    monkeypatch.setattr(launch, "run_fused", lambda *x: seen.append(1) or run(*x))
    return seen


@pytest.mark.parametrize("size", [(1, 1), (7, 48), (50, 97), (33, 130)])
@pytest.mark.parametrize(("channels", "noise"), [(1, "white"), (3, "white"), (3, "real")])
def test_the_kernel_gives_what_plain_torch_gives(launches, channels, noise, size):
    network = dms.UnrolledDMS.pretrained(channels, noise=noise)
    noisy = noisy_scene(2, channels, *size).float()
    noisy[1, :, 0, 0] = 20  # beyond the largest jump that thresholds see
    plain = network(noisy, 0.05)
    assert plain.image.requires_grad and not launches
    with torch.no_grad():
        assert_close(network(noisy, 0.05), plain, atol=3e-4, rtol=1e-5)
    assert launches


def test_the_count_of_threads_changes_nothing(launches, monkeypatch):
    network, noisy = dms.UnrolledDMS.pretrained().requires_grad_(False), noisy_scene().float()
    results = []
    for threads in (1, 3, 64):
        monkeypatch.setattr(torch, "get_num_threads", lambda threads=threads: threads)
        results.append(network.restore(noisy, 0.05))
    assert len(launches) == 3 and all(x.equal(results[0]) for x in results)


def test_what_the_kernel_cannot_show_takes_plain_torch(launches):
    network, noisy = dms.UnrolledDMS.pretrained().requires_grad_(False), noisy_scene().float()
    assert network.restore(noisy.clone().requires_grad_(), 0.05).requires_grad
    network.restore(noisy.double(), 0.05)
    dms.UnrolledDMS(1, 2, filters=6).requires_grad_(False).restore(noisy, 0.05)
    network.stages[2].gather.register_forward_hook(lambda *_: None)
    network.restore(noisy, 0.05)
    assert not launches
