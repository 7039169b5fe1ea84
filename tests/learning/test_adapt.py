from pathlib import Path

import pytest
import tifffile
import torch
from torch.testing import assert_close

import dms_torch as dms
from dms_torch.cli import main
from dms_torch.learning.training import adaptation, tiling
from dms_torch.noise.simulation import Microscope, simulate_noise
from experiments.adapt import NOISES
from tests.scenes import add_noise, photograph, psnr, scene


def adapt(*arguments):
    return main(["adapt", *arguments, "--device", "cpu"])


def test_it_learns_unfamiliar_noise_from_noisy_files(capsys):
    Path("frames").mkdir()
    for number in range(2):
        dms.write_image(f"frames/{number}.tif", NOISES["streaks"](scene(2, 1, 128, 192).float()))
    assert adapt("frames", "-o", "mine", "--steps", "80") == 0
    assert "error fell" in capsys.readouterr().out
    clean = dms.losange(96).image[None]
    noisy = NOISES["streaks"](clean)
    with torch.no_grad():
        shipped, adapted = (
            dms.denoise(noisy, model="unrolled", weights=x).image for x in (None, "mine")
        )
    assert psnr(adapted, clean) > psnr(shipped, clean) + 0.5


@pytest.mark.parametrize(("channels", "noise"), [(1, "white"), (3, "real")])
def test_the_shipped_weights_are_kept_if_training_harms(monkeypatch, capsys, channels, noise):
    clean = scene(2, channels, 128, 128).float()
    noisy = add_noise(clean) if noise == "white" else simulate_noise(clean, Microscope()).noisy
    dms.write_image("noisy.tif", noisy)
    monkeypatch.setattr(adaptation, "RATE", 3.0)
    state = torch.get_rng_state()
    assert adapt("noisy.tif", "-o", "mine", "--steps", "2") == 0
    assert torch.equal(torch.get_rng_state(), state)
    assert "kept" in capsys.readouterr().out
    shipped = dms.UnrolledDMS.pretrained(channels, noise=noise)
    assert_close(dms.UnrolledDMS.load("mine").state_dict(), shipped.state_dict(), atol=0, rtol=0)


def test_tiles_are_bounded_and_hold_only_measurements(monkeypatch):
    pixels = torch.rand(12, 1, 256, 256)
    pixels[:, :, :100, :100] = torch.nan
    tifffile.imwrite("holed.tif", pixels[:, 0].numpy())
    tiles = tiling.sample_tiles([Path("holed.tif")])
    assert tiles.shape == (36, 1, 128, 128) and tiles.isfinite().all()
    monkeypatch.setattr(tiling, "MOST_TILES", 4)
    assert tiling.sample_tiles([Path("holed.tif")]).numel() <= 4 * 128**2


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("small.tif -o mine", "Pass more files"),
        ("flat.tif -o mine", "No noise"),
        ("flat.tif colour.tif -o mine", "one instrument"),
        ("flat.tif -o small.tif", "holds no weights"),
        ("flat.tif -o nowhere/mine", "no folder"),
        ("missing.tif -o mine", "missing.tif"),
    ],
)
def test_bad_requests_get_a_message_and_write_nothing(capsys, arguments, cause):
    dms.write_image("small.tif", add_noise(photograph(100)))
    dms.write_image("flat.tif", torch.ones(1, 1, 256, 256))
    dms.write_image("colour.tif", torch.rand(1, 3, 64, 64))
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert adapt(*arguments.split()) == 1
    assert cause in capsys.readouterr().err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before
