import csv
import json
from pathlib import Path

import numpy as np
import pytest
import roifile
import tifffile

import dms_torch as dms
from dms_torch.cli import inputs
from tests.cli.samples import listing

RADIUS = 8


def balls(*size, step=24):
    """Noisy ones on a grid, at 1,000 over a background of 500."""
    offsets = np.indices(size) % step - step / 2
    inside = np.sqrt(np.square(offsets).sum(0)) < RADIUS
    return np.random.default_rng(0).normal(500 + 1000 * inside, 150).clip(0).astype("u2")


def rows(path):
    with Path(path).open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def mean(table, column):
    return np.mean([float(row[column]) for row in table])


@pytest.fixture
def segment(run):
    return lambda *arguments: run(*arguments, command="segment")


def test_objects_are_outlined_and_measured_in_the_files_units(segment):
    picture = dms.Picture(balls(48, 72)[None, None], spacing=(None, 0.5, 0.5), unit="µm")
    dms.write_image("=a.tif", picture)
    flags = "--table", "t.csv", "--outlines", "r.zip", "--overlay"
    status, (line,), err = segment("=a.tif", "-o", "labels.tif", *flags)
    assert (status, err, "6 object(s) (--kind objects" in line) == (0, [], True)
    labels, table = dms.read_image("labels.tif"), rows("t.csv")
    assert (labels.pixels[0, 0] == dms.segment(picture.pixels[0, 0]).labels.numpy()).all()
    assert labels.spacing == picture.spacing
    assert (table[0]["unit"], table[0]["file"].startswith("=")) == ("µm", False)
    assert mean(table, "area") == pytest.approx(np.pi * (RADIUS / 2) ** 2, rel=0.08)
    assert len(roifile.roiread("r.zip")) == 6
    red, green, _ = dms.read_image("labels.overlay.png").pixels[0]
    assert 0.03 < np.mean(red > green) < 0.15


@pytest.mark.parametrize("streamed", [False, True])
def test_one_channel_of_a_stack_gives_objects_that_are_measured_in_all(
    segment, monkeypatch, streamed
):
    monkeypatch.setattr(inputs, "LARGE_FILE", 0 if streamed else 1e9)
    nuclei, flat = balls(48, 48), balls(48, 48, step=999) + 2000
    stack = np.stack([[flat, nuclei], [flat, np.where(np.arange(48) < 24, nuclei, flat - 2000)]])
    tifffile.imwrite("a.tif", stack, imagej=True, metadata={"axes": "TCYX"})
    flags = "--channel", "1", "--table", "t.csv", "--overlay", "--json"
    status, records, _ = segment("a.tif", "-o", "b.tif", *flags)
    assert (status, [(x["time"], x["count"]) for x in records]) == (0, [(0, 4), (1, 2)])
    assert tifffile.imread("b.tif").max((1, 2)).tolist() == [4, 2]
    assert tifffile.imread("b.overlay.tif").size == 2 * 48 * 48 * 3
    table = rows("t.csv")
    means = [mean(table, name) for name in table[0] if name.startswith("mean")]
    assert means == pytest.approx([2500, 1500], rel=0.05)


def test_a_volume_gets_volumes(segment):
    np.save("a.npy", balls(24, 24, 48))
    assert segment("a.npy", "-o", "b.tif", "--spacing", "2,2,2", "--table", "t.csv")[0] == 0
    table = rows("t.csv")
    assert (len(table), tifffile.imread("b.tif").shape) == (2, (24, 24, 48))
    assert mean(table, "volume") == pytest.approx(4 / 3 * np.pi * (2 * RADIUS) ** 3, rel=0.15)


def test_a_folder_gets_one_table_and_outlines_for_each_file(segment):
    Path("in").mkdir()
    dms.write_image("in/a.jpg", (balls(48, 48) // 10).astype("u1"))
    dms.write_image("in/blank.png", balls(48, 48, step=999))
    assert segment("in", "-o", "out", "--table", "t.csv", "--outlines", "r.geojson")[0] == 0
    assert listing("out") == ["a.r.geojson", "a.tif", "blank.r.geojson", "blank.tif"]
    assert [Path(row["file"]).name for row in rows("t.csv")] == ["a.jpg"] * 4
    assert len(json.loads(Path("out/a.r.geojson").read_text())["features"]) == 4


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("-o b.jpg", "would not keep the labels"),
        ("-o b.tif --diameter 500", "only 48 pixels across"),
        ("-o b.tif --diameter 0.5", "2 or more"),
        ("-o b.tif --kind cats", "walls"),
        ("-o b.tif --channel 1", "channels 0 to 0"),
        ("-o b.tif --outlines b.txt", ".geojson"),
        ("-o b.tif --table a.png", "is an input"),
    ],
)
def test_a_mistake_gets_one_line_and_writes_nothing(segment, arguments, cause):
    dms.write_image("a.png", balls(48, 48))
    status, _, (line,) = segment("a.png", *arguments.split())
    assert (status != 0, cause in line, listing()) == (True, True, ["a.png"])
