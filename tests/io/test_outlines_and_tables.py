import csv
import json
from pathlib import Path

import numpy as np
import pytest
import roifile
import shapely

from dms_torch.io.outlines import write_outlines
from dms_torch.io.tables import write_table
from dms_torch.segmentation.outlines import outlines_of


@pytest.fixture
def outlines():
    """A box in a corner, one with a hole, and an object in two pieces."""
    labels = np.zeros((40, 60), np.int32)
    labels[:10, :20], labels[15:35, 5:25], labels[20:30, 10:20] = 1, 2, 0
    labels[5:15, 40:50] = labels[25:35, 40:50] = 70000
    return outlines_of(labels, 255 * (labels > 0).astype(np.uint8))


def test_imagej_gets_each_outline_where_it_lies(outlines):
    write_outlines("rois.zip", outlines)
    box, holed, pieces = roifile.roiread("rois.zip")
    assert (box.name, pieces.name, box.roitype) == ("0001", "70000", roifile.ROI_TYPE.POLYGON)
    assert np.allclose(box.coordinates(), outlines[1][0][:-1, ::-1] + 0.5, atol=1e-4)
    for ring, own in zip(holed.coordinates(multi=True), outlines[2], strict=True):
        assert np.allclose(ring, own[:, ::-1] + 0.5, atol=1e-4)


def test_geojson_has_valid_polygons_with_their_holes(outlines):
    write_outlines("cells.geojson", outlines)
    features = json.loads(Path("cells.geojson").read_text())["features"]
    shapes = [shapely.geometry.shape(x["geometry"]) for x in features]
    assert [x["properties"]["label"] for x in features] == [1, 2, 70000]
    assert all(shape.is_valid for shape in shapes)
    assert [shape.area for shape in shapes] == pytest.approx([200, 300, 200], rel=0.015)
    assert shapes[0].bounds == pytest.approx((0, 0, 20, 10), abs=0.1)
    assert shapes[1].exterior.is_ccw and not shapes[1].interiors[0].is_ccw


def test_outlines_keep_their_planes(outlines):
    planes = {(0, 0): {}, (2, 1): {1: outlines[1]}}
    write_outlines("a.zip", planes)
    write_outlines("a.json", planes)
    assert [(x.t_position, x.z_position) for x in roifile.roiread("a.zip")] == [(3, 2)]
    (feature,) = json.loads(Path("a.json").read_text())["features"]
    assert feature["geometry"]["plane"] == {"c": -1, "z": 1, "t": 2}


def test_no_outline_is_an_empty_file_and_an_unknown_suffix_an_error():
    write_outlines("none.zip", {})
    assert roifile.roiread("none.zip") == []
    with pytest.raises(ValueError, match="for QuPath"):
        write_outlines("none.svg", {})


def test_a_table_reads_back_and_its_text_stays_text():
    first = {"file": '=1+1,"µ"', "label": np.array([1, 2]), "level": np.array([-0.5, 1e-12])}
    empty = {"file": "b", "label": np.array([], int)}
    write_table("t.csv", [first, empty, {"file": "c", "label": [7]}])
    with Path("t.csv").open(encoding="utf-8-sig", newline="") as file:
        assert list(csv.reader(file)) == [
            ["file", "label", "level"],
            ['\'=1+1,"µ"', "1", "-0.5"],
            ['\'=1+1,"µ"', "2", "1e-12"],
            ["c", "7", ""],
        ]
