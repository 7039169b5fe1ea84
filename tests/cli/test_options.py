import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal
from scipy import ndimage

import dms_torch as dms
from dms_torch.cli import messages, plans
from dms_torch.pipeline.contours import Contours
from tests.cli.samples import CLEAN, error_of, listing, save

TRUTH = 1000 * CLEAN[0, 0].numpy()


def noisy(clean=TRUTH, sigma=50):
    return np.random.default_rng(0).normal(clean, sigma).astype("f4")


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def holes():
    missing = np.zeros(TRUTH.shape, bool)
    missing[::7] = missing[20:26, 10:16] = True
    return missing


@pytest.mark.parametrize("route", [[], ["--max-pixels", "1000"]])
@pytest.mark.parametrize(("nodata", "dtype"), [("0", "u2"), ("-9999", "f4"), ("nan", "f4")])
def test_no_data_stays_no_data_and_does_not_leak(run, nodata, dtype, route):
    missing, before = holes(), noisy()
    pixels = np.where(missing, float(nodata), before).astype(dtype)
    tifffile.imwrite("a.tif", pixels, extratags=[(42113, "s", 0, nodata, True)])
    assert run("a.tif", "-o", "b.tif", *route)[0] == 0
    after = dms.read_image("b.tif")
    assert_array_equal(after.measured[0, 0], ~missing)
    beside = ndimage.binary_dilation(missing) & ~missing
    error = (after.pixels[0, 0] - TRUTH)[beside]
    assert rms(error) < 0.8 * rms((before - TRUTH)[beside])
    assert abs(error.mean()) < 8
    assert run("a.tif", "-o", "c.tif", "--fill", *route)[0] == 0
    assert rms((tifffile.imread("c.tif") - TRUTH)[missing]) < 70


def test_undeclared_nan_needs_a_mask_or_fill(run):
    np.save("a.npy", np.where(holes(), np.nan, noisy()))
    dms.write_image("mask.png", np.stack([~holes() * np.uint8(255)] * 3))
    status, _, (line,) = run("a.npy", "-o", "b.npy")
    assert (status, "mask" in line, "--fill" in line) == (1, True, True)
    run("a.npy", "-o", "filled.npy", "--fill")
    run("a.npy", "-o", "masked.npy", "--mask", "mask.png")
    assert rms(np.load("filled.npy") - TRUTH) < 45
    assert_array_equal(np.load("masked.npy"), np.load("filled.npy"))


def test_a_frame_that_is_all_no_data_is_left(run):
    pixels = np.stack([np.full_like(TRUTH, -1), noisy()])
    options = {"photometric": "minisblack", "extratags": [(42113, "s", 0, "-1", True)]}
    tifffile.imwrite("a.tif", pixels, **options)
    status, _, (line,) = run("a.tif", "-o", "b.tif")
    assert (status, "no measured pixel" in line) == (0, True)
    assert (tifffile.imread("b.tif")[0] == -1).all()
    assert rms(tifffile.imread("b.tif")[1] - TRUTH) < 40


def test_a_blur_from_a_file_or_a_number(run):
    kernel = np.zeros((3, 5), "f4")
    kernel[1, 2:] = 1, 2, 3
    np.save("psf.npy", kernel)
    blurred = {
        "psf.npy": ndimage.convolve(TRUTH, kernel / 6),
        "1.2": ndimage.gaussian_filter(TRUTH, 1.2),
    }
    for blur, pixels in blurred.items():
        np.save("a.npy", noisy(pixels, 3))
        assert run("a.npy", "-o", "b.npy", "--blur", blur, "--sigma=3")[0] == 0
        assert rms(np.load("b.npy") - TRUTH) < 0.85 * rms(pixels - TRUTH)


def test_a_volume_has_the_files_spacing_and_its_channels_apart(run):
    clean = 1000 * dms.cells((6, 24, 24), 4).image[0].numpy()
    pixels = np.stack([noisy(clean, 50), noisy(clean, 150)], axis=1)
    metadata = {"axes": "ZCYX", "spacing": 0.5, "unit": "um"}
    tifffile.imwrite("a.tif", pixels, imagej=True, resolution=(4, 4), metadata=metadata)
    status, records, err = run("a.tif", "-o", "b.tif", "--volume", "--noise=white", "--json")
    assert (status, err) == (0, [])
    assert [x["sigma"] for x in records] == pytest.approx([50, 150], rel=0.15)
    expected = dms.denoise(pixels[:, 1], spacing=(2, 1, 1), noise="white").image
    np.testing.assert_allclose(tifffile.imread("b.tif")[:, 1], expected, atol=0.01)
    (hint,) = run("a.tif", "-o", "c.tif", "--noise=white", "--tune-once")[2]
    assert "--volume" in hint


def test_a_saved_plan_gives_the_same_bytes_and_serves_python(run):
    save("in/a.png")
    save("in/b.png", seed=1)
    assert run("in", "-o", "first", "--save-plan", "plans/p.safetensors")[0] == 0
    status, (record,), _ = run("in/b.png", "-o", "b.png", "--plan", "plans/p.safetensors", "--json")
    assert (status, record["risk"]) == (0, None)
    assert Path("b.png").read_bytes() == Path("first/b.png").read_bytes()
    out = dms.Plan.load("plans/p.safetensors")(dms.read_image("in/b.png").pixels[0, 0])
    assert np.abs(out.image.numpy() - dms.read_image("b.png").pixels).max() <= 0.5


def test_each_channel_saves_and_finds_its_own_plan(run):
    pixels = np.stack([noisy(sigma=20), noisy(sigma=100)])
    tifffile.imwrite("a.tif", pixels, imagej=True, metadata={"axes": "CYX"})
    run("a.tif", "-o", "b.tif", "--save-plan", "plans/p.st")
    assert listing("plans") == ["p.channel-1.st", "p.st"]
    run("a.tif", "-o", "c.tif", "--plan", "plans/p.st")
    assert_array_equal(tifffile.imread("c.tif"), tifffile.imread("b.tif"))


def test_labels_number_the_regions(run):
    np.save("a.npy", noisy(dms.cells((64, 64), 4).image[0].numpy(), 0.03))
    assert run("a.npy", "-o", "b.npy", "--labels")[::2] == (0, [])
    assert np.unique(dms.read_image("b.labels.png").pixels).tolist() == [1, 2, 3, 4]


def test_subfolders_are_mirrored_and_no_fault_ends_the_run(run, monkeypatch):
    save("in/a.png")
    save("in/deep/b.png")
    real, faults = plans.fit_series, [KeyError("odd")]

    def faulty(*arguments, **options):
        if faults:
            raise faults.pop()
        return real(*arguments, **options)

    monkeypatch.setattr(plans, "fit_series", faulty)
    status, _, err = run("in", "-o", "out", "--recursive")
    assert (status, "a.png: KeyError" in err[0]) == (1, True)
    assert error_of("out/deep/b.png") < 0.04


def test_control_characters_are_shown_not_obeyed(capsys):
    messages.say("a\x1b[2J\nb")
    assert capsys.readouterr().out == "a\\x1b[2J\\nb\n"


def test_the_noise_in_words_as_json_and_as_a_plot(run):
    photons = np.random.default_rng(0).poisson(40 * dms.ellipses(256).image.numpy())
    dms.write_image("in put.tif", (100 + 3 * photons).astype("u2"))
    save("white.png", channels=3)
    Path("bad.png").write_text("no image")
    status, out, err = run("in put.tif", "bad.png", "white.png", "--plot", "p.png", command="noise")
    assert (status, len(err)) == (1, 1)
    assert out[0].startswith("in put.tif: Shot noise with a gain of")
    assert out[1].startswith("white.png: White noise of deviation 1")
    plot = dms.read_image("p.png").pixels[0]
    assert plot.shape == (3, 660, 880)
    assert (plot[:, :330] != plot[:, 330:]).any()
    (record,) = run("in put.tif", "--json", command="noise")[1]
    assert record["gain"] == pytest.approx(3, rel=0.1)
    assert record["evidence"]["low"] < record["sigma"] < record["evidence"]["high"]
    assert f"{record['evidence']['high']:.3g}" in out[0]
    assert str(dms.NoiseModel.from_dict(json.loads(json.dumps(record["model"])))) in out[0]
    assert "overwrite" in run("white.png", "--plot", "white.png", command="noise")[2][0]


@pytest.mark.parametrize(
    ("axes", "stack", "name", "count"),
    [
        ("TYX", (3,), "m.tif", 3),
        ("TYX", (3,), "m.npy", 3),
        ("ZCYX", (3, 2), "m.tif", 6),
        ("TCYX", (2, 3), "m.tif", 2),
        ("TYX", (3,), "green.png", 1),
    ],
)
def test_a_mask_follows_the_frames_whatever_its_axes_are_called(run, axes, stack, name, count):
    masks = np.stack([np.roll(~holes(), k, 0) for k in range(count)]).astype("u1")
    if name == "m.npy":
        np.save(name, masks)
    else:
        dms.write_image(
            name, masks[:, None] if count > 1 else masks * np.uint8([[[0]], [[9]], [[0]]])
        )
    each = masks.repeat(np.prod(stack) // count, 0).reshape(*stack, *TRUTH.shape)
    tifffile.imwrite("a.tif", np.where(each, noisy(), np.nan), imagej=True, metadata={"axes": axes})
    assert run("a.tif", "-o", "b.tif", "--mask", name, "--tune-once")[0] == 0
    assert rms(tifffile.imread("b.tif") - TRUTH) < 50


def test_channels_in_files_of_their_own_share_no_plan(run):
    for name, sigma in (("a", 20), ("b", 80)):
        metadata = {"Channel": {"Name": [name]}, "PhysicalSizeX": 0.5}
        tifffile.imwrite(f"{name}.ome.tif", noisy(sigma=sigma), metadata=metadata)
    options = "-o", "out", "--tune-once", "--contours", "--json"
    _, (a, b), complaints = run("a.ome.tif", "b.ome.tif", *options)
    assert (b["sigma"] > 2 * a["sigma"], complaints) == (True, [])


def test_a_plan_in_other_units_or_with_old_channels_is_pointed_out(run):
    np.save("a.npy", noisy())
    Path("p.channel-1.safetensors").touch()
    assert "p.channel-1" in run("a.npy", "-o", "b.npy", "--save-plan", "p.safetensors")[2][0]
    for factor, count in ((1, 0), (257, 1), (1 / 257, 1)):
        np.save("c.npy", factor * noisy())
        lines = run("c.npy", "-o", "d.npy", "--plan", "p.safetensors")[2]
        assert sum("the plan is for" in line for line in lines) == count


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("-o a.npy/b.npy", "not a folder"),
        ("-o out", "for a new folder"),
        ("-o b.npy --save-plan .", "is a folder"),
    ],
)
def test_a_place_that_cannot_be_written_is_refused_first(run, options, cause):
    Path("a.npy").touch()
    assert cause in run("a.npy", *options.split())[2][0]


def test_what_was_removed_is_the_input_minus_the_result(run):
    save("a.png")
    assert run("a.png", "-o", "b.tif", "--removed", "--dtype", "float32")[::2] == (0, [])
    noisy, image, removed = (dms.read_image(x).pixels for x in ("a.png", "b.tif", "b.removed.tif"))
    assert removed.std() > 5
    np.testing.assert_allclose(image + removed, noisy, atol=1e-3)


def test_a_time_series_gets_a_hint_unless_it_is_taken_as_a_movie(run):
    save("a.tif", frames=6, axes=(("T", 6),))
    assert "With --movie" in run("a.tif", "-o", "apart.tif")[2][0]
    assert run("a.tif", "-o", "movie.tif", "--movie")[::2] == (0, [])
    assert error_of("movie.tif") < 0.8 * error_of("apart.tif")


def test_warnings_name_flags_and_not_arguments(run):
    save("a.png")
    Path("a.png").rename("s")
    (warning,) = run("s", "-o", "b.png", "--sigma", "200")[2]
    assert "warning: s: " in warning
    assert "--sigma" in warning
    assert " sigma" not in warning


@pytest.mark.parametrize("route", [[], ["--max-pixels", "1000"]])
def test_contours_are_looked_for_only_if_asked_and_change_no_pixel(run, monkeypatch, route):
    tifffile.imwrite("a.tif", noisy())
    assert run("a.tif", "-o", "with.tif", "--contours", *route)[0] == 0
    monkeypatch.delattr(Contours, "edges")
    assert run("a.tif", "-o", "without.tif", *route)[0] == 0
    assert_array_equal(tifffile.imread("without.tif"), tifffile.imread("with.tif"))
