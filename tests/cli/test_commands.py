import io
import json
import os
import signal
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal

import dms_torch as dms
from dms_torch import progress
from dms_torch.cli import main
from tests.cli.samples import CLEAN, error_of, listing, save
from tests.scenes import add_noise, python, torchrun


@pytest.mark.parametrize("model", ["dms", "unrolled"])
@pytest.mark.parametrize(
    ("name", "white", "dtype", "channels"),
    [
        ("a b é.PNG", 255, "uint8", 1),
        ("a.png", 65535, "uint16", 3),
        ("a.pgm", 255, "uint8", 1),
        ("a.jpg", 255, "uint8", 1),
        ("a.tif", 4095, "uint16", 1),
        ("a.npy", 1e-9, "float32", 2),
    ],
)
def test_a_file_comes_back_cleaner_in_its_own_depth(run, model, name, white, dtype, channels):
    save(name, white, dtype, channels=channels)
    status, (record,), err = run(name, "-o", f"new/{name}", "--model", model, "--json")
    assert (status, ["taken as YXC" in line for line in err]) == (0, [True] * (channels == 2))
    assert dms.read_image(f"new/{name}").pixels.dtype == dtype
    assert error_of(f"new/{name}", white) < 0.75 * error_of(name, white)
    assert record["sigma"] == pytest.approx(0.05 * white, rel=0.15)
    assert record["iterations"] > 0 < record["time_seconds"]
    assert all((record[key] is None) == (model == "unrolled") for key in ("beta", "lam", "risk"))


def test_contours_overlay_and_alpha(run):
    alpha = np.arange(48 * 48).astype(np.uint8).reshape(1, 1, 48, 48)
    save("a.png", channels=3, alpha=alpha)
    options = "--contours", "--overlay", "--boundaries", "--model=unrolled"
    assert run("a.png", "-o", "out/b.png", *options)[0] == 0
    assert listing("out") == ["b.boundaries.png", "b.contours.png", "b.overlay.png", "b.png"]
    assert_array_equal(dms.read_image("out/b.png").alpha, alpha)
    marked = dms.read_image("out/b.contours.png").pixels[0, 0] == 255
    assert marked.any()
    assert_array_equal(
        (dms.read_image("out/b.overlay.png").interleaved()[0] == (255, 0, 0)).all(2), marked
    )


def test_cmyk_with_an_overlay(run):
    save("a.tif", channels=4, frames=2, cmyk=True)
    assert run("a.tif", "-o", "b.tif", "--overlay")[::2] == (0, [])
    assert dms.read_image("b.tif").cmyk
    assert dms.read_image("b.overlay.tif").pixels.shape == (2, 3, 48, 48)


@pytest.mark.parametrize("sigma", ["12.75", "0.05"])
def test_sigma_is_in_counts_unless_too_small_to_be(run, sigma):
    save("a.png")
    assert run("a.png", "-o", "b.png", "--sigma", sigma, "--json")[1][0]["sigma"] == 12.75


def test_a_stack_is_tuned_frame_by_frame_or_once(run):
    save("a.tif", 4095, "uint16", frames=3)
    each = run("a.tif", "-o", "b.tif", "--json", "--contours")[1]
    assert tifffile.imread("b.tif").shape == tifffile.imread("b.contours.tif").shape == (3, 48, 48)
    assert len({record["sigma"] for record in each}) == 3
    once = run("a.tif", "-o", "c.tif", "--json", "--tune-once")[1]
    assert {record["lam"] for record in once} == {each[0]["lam"]}
    assert error_of("c.tif", 4095) < 0.035


@pytest.mark.parametrize("kind", ["imagej", "ome"])
def test_a_hyperstack_is_tuned_once_for_each_channel_and_its_maps_line_up(run, kind):
    pixels = (add_noise(CLEAN.expand(3, 2, -1, -1)).numpy() * [[[200]], [[3000]]]).astype("uint16")
    metadata = {"axes": "TCYX", "unit": "um"}
    tifffile.imwrite("a.tif", pixels, resolution=(4, 4), metadata=metadata, **{kind: True})
    records = run("a.tif", "-o", "b.tif", "--tune-once", "--json", "--contours", "--overlay")[1]
    assert [x["sigma"] for x in records] == pytest.approx([10, 150] * 3, rel=0.15)
    assert len({x["sigma"] for x in records}) == 2
    for name, axes in (("contours", "TCYX"), ("overlay", "TCYXS")):
        with tifffile.TiffFile(f"b.{name}.tif") as tiff:
            assert (tiff.series[0].axes, tiff.pages[0].resolution) == (axes, (4, 4))
            assert kind == "ome" or tiff.imagej_metadata["unit"] == "um"


def test_the_overlay_is_not_blanked_by_a_hot_pixel_or_a_fill(run):
    pixels = add_noise(CLEAN[0, 0]).numpy()
    pixels[:10], pixels[30, 30] = -9999, 500
    np.save("a.npy", pixels)
    run("a.npy", "-o", "b.npy", "--overlay")
    assert len(np.unique(dms.read_image("b.overlay.png").pixels)) > 100


def test_tuning_once_passes_over_blank_frames_and_minds_the_depth(run):
    save("in/a.png", white=0)
    save("in/b.png")
    save("in/c.png", 65535, "uint16")
    save("in/d.png", seed=1)
    sigmas = [x["sigma"] for x in run("in", "-o", "out", "--tune-once", "--json")[1]]
    assert sigmas == pytest.approx([sigmas[1], sigmas[1], 257 * sigmas[1], sigmas[1]], rel=0.01)


def test_a_folder_run_carries_on_lists_failures_and_resumes(run):
    save("in/a.png")
    save("in/z.TIF")
    Path("in/bad\u202e.png").write_text("no image")
    Path("in/notes.txt").write_text("ignored")
    status, out, err = run("in", "missing.png", "-o", "out")
    assert (status, len(out), listing("out")) == (1, 3, ["a.png", "z.TIF"])
    assert out[0] == "Left out 1 file(s) with other extensions: " + str(Path("in/notes.txt"))
    assert len(err) == 3
    assert f"2 file(s) failed: {Path('in/bad')}\\u202e.png, missing.png" in err[2]
    Path("out/z.TIF").unlink()
    records = run("in", "-o", "out", "--skip-existing", "--json")[1]
    assert [record["input"] for record in records] == [str(Path("in/z.TIF"))]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("a.png -o a.png", "overwrite the input"),
        ("a.png -o link.png", "overwrite the input"),
        (". -o .", "overwrite the input"),
        ("a.contours.png -o a.tif --contours", "overwrite the input"),
        ("a.png sub/a.png -o out", "both be written"),
        ("a.png a.tif -o out --overlay", "both be written"),
        ("a.png a.tif -o out.png", "need a folder"),
        ("a.png -o b.gif", "must end in"),
        ("a.tif -o b.png", "one frame"),
        ("missing.png -o b.png", "missing.png: No such file"),
        ("empty -o out", "holds no file"),
        ("nan.npy -o b.npy", "nan.npy: The image is not finite"),
        ("a.png -o b.png --sigma -1", "positive"),
        ("a.png -o b.png --sigma nan", "positive"),
        ("a.png -o b.png --device cuda:99", "cannot be used"),
        ("a.png -o b.png --device abacus", "cannot be used"),
        ("a.png -o b.png --max-pixels 100", "over the limit"),
        ("a.png -o b.png --boundaries", "--model unrolled"),
        ("a.png -o b.png --weights w", "--model unrolled"),
        ("a.png -o b.png --model unrolled --weights a.tif", "a.tif"),
        ("a.png -o b.png --spacing 1,2", "three numbers"),
        ("a.png -o b.png --blur 0", "positive"),
        ("a.png -o b.png --blur nan.npy", "PSF holds NaN"),
        ("a.png -o b.png --blur 30", "larger"),
        ("a.png -o b.png --mask nan.npy", "selects nothing"),
        ("a.png -o b.png --mask missing.png", "missing.png: No such file"),
        ("a.png -o sub/a.png --mask sub/a.png", "overwrite the input"),
        ("a.png -o b.png --save-plan a.png", "is an input"),
        ("a.png -o b.png --plan a.tif", "a.tif"),
        ("a.png -o b.png --plan p --sigma 3", "--sigma is for fitting"),
        ("a.tif -o b.tif --labels --max-pixels 2000", "--labels needs"),
    ],
)
def test_a_mistake_gets_one_line_and_writes_nothing(run, arguments, cause):
    for name in ("a.png", "sub/a.png", "a.contours.png"):
        save(name)
    save("a.tif", frames=2)
    np.save("nan.npy", np.full((4, 4), np.nan))
    Path("link.png").symlink_to("a.png")
    Path("empty").mkdir()
    before = listing()
    status, out, (line,) = run(*arguments.split())
    assert status != 0
    assert cause in line
    assert (out, listing()) == ([], before)


def test_warnings_are_one_line_each(run):
    save("a.png", 65535, "uint16")
    status, _, err = run("a.png", "-o", "b.jpg", "--sigma", "12000")
    assert status == 0
    assert ["too large" in err[0], "8 bits" in err[1], len(err)] == [True, True, 2]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interruption_leaves_no_broken_file(run, monkeypatch, request, number):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # background jobs ignore it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    save("a.png")
    monkeypatch.setattr(os, "fsync", lambda _: signal.raise_signal(number))
    assert run("a.png", "-o", "b.png")[0] == 130
    assert listing() == ["a.png"]


def test_a_terminal_gets_a_progress_bar(monkeypatch):
    terminal = io.StringIO()
    terminal.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", terminal)
    monkeypatch.setattr(progress, "DELAY_SECONDS", 0)
    save("in/a.png")
    save("in/b.png")
    dms.denoise(add_noise(CLEAN))
    assert not terminal.getvalue()
    main(["denoise", "in", "-o", "out"])
    assert "Files" in terminal.getvalue()
    assert "Tuning" in terminal.getvalue()


def test_torchrun_shares_the_files_and_outlives_a_failure():
    Path("in").mkdir()
    Path("in/0.png").write_text("no image")
    for seed in range(1, 6):
        save(f"in/{seed}.png", seed=seed)
    run = torchrun("-m", "dms_torch", "denoise", "in", "-o", "out", "--json")
    assert run.returncode != 0
    records = [json.loads(line) for line in run.stdout.splitlines()]
    assert sorted(Path(x["output"]).name for x in records) == listing("out") == listing("in")[1:]


def test_start_up_imports_only_what_it_needs():
    save("a.png")
    script = """
import contextlib, sys
from dms_torch.cli import main
with contextlib.suppress(SystemExit):
    main(["denoise", "--help"])
assert "torch" not in sys.modules
assert main(["denoise", "a.png", "-o", "b.png"]) == 0
assert not {"torch._dynamo", "torchvision", "triton"} & set(sys.modules)
"""
    run = python("-c", script)
    assert run.returncode == 0, run.stderr


def test_the_demo(capsys):
    assert main(["demo", "-o", "shown"]) == 0
    printed = capsys.readouterr().out
    rows = [line.split() for line in printed.splitlines() if "->" in line]
    assert (len(rows), "finds 24 coins" in printed) == (6, True)
    assert all(float(row[-3]) > float(row[-5]) + 4 for row in rows)
    sheet = dms.read_image("shown/demo.png").interleaved()
    assert (sheet == (255, 0, 0)).all(-1).sum() > 1000
