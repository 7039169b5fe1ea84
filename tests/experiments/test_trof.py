import torch
from skimage.restoration import denoise_tv_chambolle
from torch.testing import assert_close

from experiments import trof
from experiments.measures import jaccard
from tests.scenes import add_noise, noisy_scene, photograph, psnr


def test_it_equals_scikit_image_at_the_same_weight():
    noisy = noisy_scene(1, 1, 20, 23)
    expected = denoise_tv_chambolle(noisy[0, 0].numpy(), 0.05, eps=0, max_num_iter=5000)
    found = trof.rof(noisy, torch.tensor([0.05]).double())[0, 0, 0]
    assert_close(found, torch.from_numpy(expected), atol=5e-4, rtol=0)


def test_its_derivative_equals_autograds():
    noisy, weight = noisy_scene(2), torch.tensor([0.02, 0.07]).double()
    _, expected = torch.autograd.functional.jvp(
        lambda w: trof.rof(noisy, w, 30)[0], weight, torch.ones_like(weight)
    )
    assert_close(trof.rof(noisy, weight, 30, derivative=True)[1], expected)


def test_sugar_finds_the_best_weight():
    clean = photograph(96)
    noisy, weights = add_noise(clean), torch.logspace(-2, -1, 15)
    best = max(psnr(x, clean) for x in trof.rof(noisy.repeat(15, 1, 1, 1), weights, 60)[0])
    assert psnr(trof.rof(noisy, trof.tune(noisy, torch.tensor([0.05])))[0], clean) > best - 0.1


def test_it_finds_three_flat_regions():
    clean = (torch.arange(30) // 10 / 2).expand(1, 1, 30, 30)
    truth = torch.isin(torch.arange(30), torch.tensor([9, 19])).expand_as(clean)
    assert jaccard(trof.segment(add_noise(clean, 0.1), torch.tensor([0.1])).contours, truth) > 0.9
