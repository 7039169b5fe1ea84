import torch

from experiments.predict_maps import SIGMA, AdaptiveDMS, train
from tests.scenes import add_noise, photograph, psnr


def test_training_the_maps_beats_the_constant_start():
    model, clean = AdaptiveDMS(width=8), photograph()
    noisy = add_noise(clean, SIGMA)
    before = psnr(model(noisy), clean)
    train(model, [clean[0]], steps=40, rate=0.01)
    with torch.no_grad():
        assert psnr(model(noisy), clean) > before + 0.1
