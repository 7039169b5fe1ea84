"""Any picture comes back the same, and any damaged file gives a picture or a clear error."""

import contextlib
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from numpy.testing import assert_array_equal
from PIL import Image

import dms_torch as dms
from dms_torch.io.layout import Layout
from dms_torch.io.lazy import stored_raw
from tests.io.pixels import needs, png_chunk, random_pixels, write_stk

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=25)
ANY = (
    "bool",
    "uint8",
    "int8",
    "uint16",
    "int16",
    "uint32",
    "int64",
    "float16",
    "float32",
    "float64",
)
# Dtypes, the most frames, the channels, and whether there may be alpha.
HELD = {
    ".tif": (ANY, 6, (1, 2, 3, 4, 5), True),
    ".npy": (ANY, 6, (1, 2, 3, 4), False),
    ".png": (("uint8", "uint16"), 1, (1, 3), True),
    ".bmp": (("uint8",), 1, (3,), True),
    ".webp": (("uint8",), 1, (3,), False),
    ".pnm": (("uint8", "uint16"), 1, (1, 3), False),
}


@pytest.mark.parametrize("suffix", HELD)
@seeded
@given(data=st.data())
def test_any_picture_written_and_read_is_the_same(suffix, data):
    dtypes, most, channels, may_have_alpha = HELD[suffix]
    dtype, sides = data.draw(st.sampled_from(dtypes)), st.integers(1, 9)
    shape = data.draw(st.tuples(st.integers(1, most), st.sampled_from(channels), sides, sides))
    pixels, alpha = data.draw(arrays.arrays(dtype, shape)), None
    if may_have_alpha and data.draw(st.booleans()):
        alpha = data.draw(arrays.arrays(dtype, (shape[0], 1, *shape[2:])))
    dms.write_image(f"a{suffix}", dms.Picture(pixels, alpha))
    dms.write_image(f"b{suffix}", dms.read_image(f"a{suffix}"))
    back = dms.read_image(f"b{suffix}")
    assert_array_equal(back.pixels, pixels, strict=True)
    assert_array_equal(back.alpha, alpha, strict=True)


@seeded
@given(data=st.data(), letters=st.sampled_from(["YX", "QQYXS", "XZYCT", "CQZCYXS", "TQQYSX"]))
def test_any_slice_of_a_file_is_that_of_its_array(data, letters):
    shape = data.draw(st.tuples(*[st.integers(1, 4)] * len(letters)))
    values, layout = random_pixels(shape, "uint16"), Layout(letters, shape)
    Path("raw").write_bytes(b"head" + values.astype(">u2").tobytes())
    lazy, folded = stored_raw(Path("raw"), 4, layout, ">u2"), layout.fold(values)
    key = data.draw(arrays.basic_indices(lazy.shape))
    assert_array_equal(lazy[key], folded[key], strict=True)
    box = tuple(slice(data.draw(st.integers(0, size - 1)), size) for size in shape)
    assert_array_equal(layout.read_stored(lazy, box), values[box])


def with_checksums(data, sound):
    """Or nearly every mutation of a PNG would be caught at the door."""
    mended, at = data[:8], 8
    while at < len(data):
        end = at + 8 + int.from_bytes(sound[at : at + 4], "big")
        mended += png_chunk(data[at + 4 : at + 8], data[at + 8 : end])
        at = end + 4
    return mended


def write_sample(name):
    stack = random_pixels((2, 3, 1, 16, 18), "uint16")
    exif = Image.Exif()
    exif[274], exif[0x8769] = 6, {34855: 800}
    if name == "stack.stk":
        write_stk(name, stack[0, :, 0])
    elif name == "imagej.tif":
        tifffile.imwrite(name, stack, imagej=True, metadata={"unit": "um", "Info": "a"})
    elif name == "tiled.ome.tif":
        with tifffile.TiffWriter(name, bigtiff=True, byteorder=">") as tiff:
            tiff.write(stack[:, 0, 0], tile=(16, 16), compression="zlib", subifds=1)
            tiff.write(stack[:, 0, 0, ::2, ::2], subfiletype=1)
    elif name.startswith("exif"):
        Image.fromarray(random_pixels((9, 8, 3))).save(name, exif=exif.tobytes(), dpi=(9, 9))
    else:
        dms.write_image(name, stack[0, :1] if name.endswith(".pgm") else stack[0])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "name",
    [
        "imagej.tif",
        "tiled.ome.tif",
        "exif.tif",
        "stack.stk",
        "exif.png",
        "exif.jpg",
        "a.pgm",
        "a.npy",
        "a.mrc",
        "a.nii",
    ],
)
def test_a_mutated_file_is_read_and_written_or_refused_in_little_memory(name, request, rounds=60):
    if library := {"a.mrc": "mrcfile", "a.nii": "nibabel"}.get(name):
        needs(library, "formats")
    write_sample(name)
    dms.write_image(target := "out" + Path(name).suffix.replace("stk", "tif"), dms.read_image(name))
    sound, random = np.fromfile(name, np.uint8), np.random.default_rng(0)
    tracemalloc.start()
    request.addfinalizer(tracemalloc.stop)
    for _ in range(rounds):
        mutated = sound.copy()
        # Most of what is parsed lies at the start.
        places = (len(sound) * random.random(random.integers(1, 5)) ** 3).astype(int)
        mutated[places] = random.choice([0, 1, 127, 255, *random.integers(0, 256, 4)], len(places))
        data = mutated.tobytes()
        Path(name).write_bytes(with_checksums(data, sound) if name.endswith("png") else data)
        with contextlib.suppress(dms.ImageFileError):
            dms.write_image(target, dms.read_image(name, max_pixels=100_000))
    assert tracemalloc.get_traced_memory()[1] < 50e6
