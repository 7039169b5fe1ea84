"""On the samples that pydicom ships, and checked with pydicom."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dms_torch as dms
from tests.io.pixels import dicom_sample, needs, random_pixels, rewrite, write_series

pydicom = needs("pydicom", "formats")
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:pydicom")
RENEWED = {"SOPInstanceUID", "SeriesInstanceUID", "ImageType", "DerivationDescription"}
RENEWED |= {"SourceImageSequence", "PixelData"}


def changed(a, b):
    return {x.keyword for x in (*a, *b) if x.tag.element and a.get(x.tag) != b.get(x.tag)}


@pytest.mark.filterwarnings("error::dms_torch.ImageFileWarning")
@pytest.mark.parametrize(
    "name",
    [
        "CT_small",
        "MR_small_implicit",
        "MR_small_bigendian",
        "MR_small_RLE",
        "MR_small_jp2klossless",
        "image_dfl",
        "ExplVR_BigEnd",
        "SC_rgb_rle_16bit_2frame",
        "SC_rgb_small_odd",
        "SC_rgb_jpeg",
        "examples_overlay",
        "rtdose",
        "SC_ybr_full_422_uncompressed",
        "liver_1frame",
    ],
)
def test_only_what_marks_it_as_derived_changes(name):
    rewrite(dicom_sample(name), "b.dcm")
    before, after = pydicom.dcmread(dicom_sample(name)), pydicom.dcmread("b.dcm")
    assert_array_equal(after.pixel_array, before.pixel_array)
    assert changed(before, after) <= RENEWED | {"PhotometricInterpretation" * ("ybr" in name)}
    assert {"SOPInstanceUID", "SeriesInstanceUID"} <= changed(before, after)
    assert after.ImageType[0] == "DERIVED"
    assert after.file_meta.MediaStorageSOPInstanceUID == after.SOPInstanceUID


@pytest.mark.parametrize(
    ("name", "same"),
    [("MR_small_jpeg_ls_lossless", "MR_small"), ("SC_rgb_jpeg_gdcm", "SC_rgb_rle")],
)
def test_what_pydicom_needs_a_plug_in_for_is_decoded(name, same):
    rewrite(dicom_sample(name), "b.dcm")
    assert_array_equal(*(pydicom.dcmread(x).pixel_array for x in ("b.dcm", dicom_sample(same))))


def test_a_palette_becomes_its_colours():
    source = pydicom.dcmread(dicom_sample("examples_palette"))
    rewrite(source.filename, "b.dcm")
    colours = pydicom.pixels.apply_color_lut(source.pixel_array, source) >> 8
    assert_array_equal(pydicom.dcmread("b.dcm").pixel_array, colours)


@pytest.mark.parametrize(("slope", "intercept"), [(1, 0), (1, -1024), (0.37, 12.5)])
@pytest.mark.parametrize("signed", [0, 1])
@pytest.mark.parametrize("white", ["MONOCHROME1", "MONOCHROME2"])
def test_values_are_rescaled_and_go_back_into_their_bits(slope, intercept, signed, white):
    source, low = pydicom.dcmread(dicom_sample("CT_small")), -2048 * signed
    stored = random_pixels((128, 128), "uint16").astype(int) // 16 + low
    source.PixelData = (stored % 4096 + 0x5000).astype("<u2").tobytes()
    source.update({"BitsStored": 12, "HighBit": 11, "PixelRepresentation": signed})
    source.update({"RescaleSlope": slope, "RescaleIntercept": intercept})
    source.PhotometricInterpretation = white
    del source.PixelPaddingValue
    source.save_as("a.dcm")
    picture, sign = dms.read_image("a.dcm"), 1 if white == "MONOCHROME2" else -1
    shown = stored if sign > 0 else 2 * low + 4095 - stored
    assert_allclose(picture.pixels[0, 0], shown * slope + intercept, atol=1e-3)
    dms.write_image("b.dcm", picture.pixels + 100.0 * slope, like=picture, dtype="same")
    expected = (stored + 100 * sign).clip(low, low + 4095)
    assert_array_equal(pydicom.dcmread("b.dcm").pixel_array, expected)
    with pytest.warns(dms.ImageFileWarning, match="values clip"):
        dms.write_image("b.dcm", picture.pixels + 4000.0 * slope, like=picture)


def test_padding_stays():
    source = pydicom.dcmread(dicom_sample("CT_small"))
    source.PixelData = np.where(np.eye(128), -2000, source.pixel_array).astype("<i2").tobytes()
    source.save_as("a.dcm")
    picture = dms.read_image("a.dcm")
    dms.write_image("b.dcm", np.full((128, 128), -3024.2), like=picture, dtype="same")
    assert_array_equal(pydicom.dcmread("b.dcm").pixel_array == -2000, np.eye(128))


@pytest.mark.filterwarnings("error::dms_torch.ImageFileWarning")
def test_a_series_is_a_volume_by_position_and_goes_back_to_its_files():
    values = random_pixels((5, 6, 7)).astype("i2") * 12
    names = write_series("in", values, slopes=[1, 2, 3, 4, 0.5])
    (scene,) = pickle.loads(pickle.dumps(dms.open_image("in")))
    assert_array_equal(scene.pixels[0, 0], values)
    assert (scene.spacing, scene.unit) == (pytest.approx((2.5, 0.5, 0.75)), "mm")
    dms.write_scenes("out", [scene.pixels[...] + 12], [scene])
    before, after = ([pydicom.dcmread(f"{x}/{name}") for name in names] for x in ("in", "out"))
    assert_array_equal([x.pixel_array * x.RescaleSlope - 1200 for x in after], values + 12)
    assert all(changed(*pair) <= RENEWED for pair in zip(before, after, strict=True))
    assert len({x.SeriesInstanceUID for x in after}) == 1
    assert len({x.SOPInstanceUID for x in after}) == 5


@pytest.mark.filterwarnings("ignore::dms_torch.ImageFileWarning")
def test_a_series_keeps_its_place_in_one_file():
    values = random_pixels((2, 3, 6, 7)).astype("i2")
    write_series("in", values)
    scenes = dms.open_image("in")
    for name in ("b.nii", "b.dcm"):
        dms.write_scenes(name, scenes)
        (again,) = dms.open_image(name)
        assert_array_equal(again.pixels[:, 0], values)
        assert_allclose(again.extras["place"].affine, scenes[0].extras["place"].affine)
    corner = needs("nibabel", "formats").load("b.nii").affine @ [1, 2, 2, 1]
    assert_allclose(corner[:3], [-10.75, -25, 29])
    assert pydicom.dcmread("b.dcm").PatientID == "1CT1"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"SeriesInstanceUID": "1.2.3"}, "different series"),
        ({"ImageOrientationPatient": [1, 0, 0, 0, 1, 0]}, "another orientation"),
        ({"Rows": 3}, "3×7"),
        ({"ImagePositionPatient": [10, 20, 30], "InstanceNumber": 9}, "one of 2"),
    ],
)
def test_a_slice_that_does_not_fit_is_named(change, message):
    path = Path("in", write_series("in", np.zeros((5, 6, 7), "i2"))[3])
    source = pydicom.dcmread(path)
    source.update(change)
    source.save_as(path)
    with pytest.raises(dms.ImageFileError, match=f"{path.name}.*{message}"):
        dms.open_image("in")


def test_a_missing_slice_is_warned_of():
    Path("in", write_series("in", np.zeros((5, 6, 7), "i2"))[2]).unlink()
    with pytest.warns(dms.ImageFileWarning, match="from 2.5 to 5 mm"):
        dms.open_image("in")


@pytest.mark.parametrize(
    ("shape", "dtype"), [((1, 3, 8, 9), "u1"), ((4, 1, 8, 9), "i2"), ((1, 1, 8, 9), "f4")]
)
def test_a_new_file_is_a_secondary_capture(shape, dtype, recwarn):
    values = random_pixels(shape, dtype) - (9999 if dtype == "i2" else 0)
    dms.write_image("a.dcm", values)
    assert_allclose(dms.read_image("a.dcm").pixels, values, atol=1e-4)
    assert "Secondary Capture" in pydicom.dcmread("a.dcm").SOPClassUID.name
    assert any("rounded" in str(x.message) for x in recwarn) == (dtype == "f4")


@pytest.mark.parametrize(("name", "cause"), [("MR_truncated", "damaged"), ("rtplan", "no pixel")])
def test_what_is_no_whole_image_is_named(name, cause):
    with pytest.raises(dms.ImageFileError, match=f"{name}.*{cause}"):
        dms.open_image(dicom_sample(name))
