from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import dms_torch as dms
from dms_torch.learning.training import augment, checkpoint, data
from experiments import train
from tests.datasets.miniature import write_miniature_bsd
from tests.scenes import add_noise, photograph, psnr, torchrun

SMALL = "--data data --stages 2 --filters 8 --batch 2 --crop 16 --validate-every 3 --device cpu"


@pytest.fixture(autouse=True)
def _data(_seeded_in_a_scratch_folder):
    write_miniature_bsd(Path("data"))


def trained(output, options):
    train.main([*SMALL.split(), "-o", output, *options.split()])
    return dms.UnrolledDMS.load(f"{output}/weights.safetensors")


@pytest.mark.parametrize("options", ["--lr 0.03", "--operator differences --lr 0.1"])
def test_training_helps(options):
    clean = dms.ellipses(48).image[None]
    early, late = (
        trained(f"run{n}", f"--steps {n} --validate-every 99 {options}") for n in (1, 70)
    )
    scores = [psnr(network.restore(add_noise(clean, 0.1), 0.1), clean) for network in (early, late)]
    assert scores[1] > scores[0] + 1


def test_a_resumed_run_is_the_same_run(monkeypatch):
    whole, save, state = trained("whole", "--steps 8"), checkpoint.save, torch.get_rng_state()

    def save_then_stop(*arguments):
        save(*arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(checkpoint, "save", save_then_stop)
        trained("parts", "--steps 8")
    assert_close(trained("parts", "--steps 8").state_dict(), whole.state_dict(), atol=1e-6, rtol=0)
    with pytest.raises(SystemExit, match="steps=8, not 9"):
        trained("parts", "--steps 9")
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize(
    ("options", "moved"),
    [("--loss boundaries", {"head"}), ("--loss sure --data noisy", {"stages", "surroundings"})],
)
def test_each_loss_moves_only_its_own_weights(options, moved):
    Path("noisy").mkdir()
    dms.write_image("noisy/stack.tif", add_noise(photograph(32).repeat(3, 1, 1, 1)))
    after = trained("run", f"--steps 3 --init pretrained {options}").state_dict()
    before = dms.UnrolledDMS.pretrained().state_dict()
    assert {k.split(".")[0] for k in after if not after[k].equal(before[k])} == moved


def test_held_aside_images_are_not_trained_on():
    images, held_aside = data.load(Path("data"), channels=3)
    assert (len(images), len(held_aside)) == (2, 1)
    assert not any(torch.equal(image, held_aside[0]) for image in images)


@pytest.mark.parametrize("channels", [1, 3])
def test_real_noise_grows_a_white_network_and_trains_all_but_its_read_out(channels):
    Path("data/microscopy").mkdir()
    dms.write_image("data/microscopy/cells.tif", photograph(32).repeat(2, 1, 1, 1))
    dms.UnrolledDMS(channels, 3, filters=4, width=4).save("white")
    after = trained("run", "--steps 3 --loss real --init white").state_dict()
    before = dms.UnrolledDMS.load("white").state_dict()
    kept = {k.split(".")[0] for k in before if after[k].equal(before[k])}
    assert "head" in kept and "surroundings" not in kept
    assert after["corrections.1.scales.2.synthesis"].any()


@pytest.mark.parametrize("kind", [*augment.Crop.__subclasses__(), augment.Printed])
def test_every_augmentation_gives_a_crop(kind):
    for _ in range(10):
        crop = kind(20)(torch.rand(3, 30, 25))
        assert crop.shape == (3, 20, 20)
        assert crop.isfinite().all()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--crop 64", "--crop 40"),
        ("--data no", "0 image"),
        ("--device gpu", "--device cpu"),
        ("--loss real --operator differences", "goes with"),
    ],
)
def test_bad_data_gets_a_message(options, cause):
    with pytest.raises(SystemExit, match=cause):
        trained("run", options)


def test_two_processes_train_together():
    run = torchrun("-m", "experiments.train", *SMALL.split(), "-o", "two", "--steps", "4")
    assert run.returncode == 0, run.stderr
    assert run.stdout.count("step 4:") == 1
    together, alone = dms.UnrolledDMS.load("two/weights.safetensors"), trained("one", "--steps 4")
    assert not together.stages[0].analysis.equal(alone.stages[0].analysis)
