"""Reading DICOM. Values are rescaled, as to Hounsfield units, and the greatest is white."""

from __future__ import annotations

import io
import math
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from dms_torch.io.coding import Coding
from dms_torch.io.errors import ImageFileError, damaged, require, unsupported
from dms_torch.io.formats.dicom_writing import PIXEL_TAGS, TO_PATIENT, Record
from dms_torch.io.formats.dicom_writing import write as write
from dms_torch.io.layout import Box, Layout
from dms_torch.io.lazy import Handle, Planes, Raw, Stored
from dms_torch.io.place import PATIENT, Place, Unstackable, stack_planes
from dms_torch.io.scene import Scene
from dms_torch.io.units import calibration

_DEFERRED_BYTES = 1 << 14
_JPEG_SYNTAXES = "1.2.840.10008.1.2.4."


def read(path: Path) -> list[Scene]:
    pydicom = require("pydicom", "formats")
    header = pydicom.dcmread(path, defer_size=_DEFERRED_BYTES, force=True)
    tag = next((tag for tag in PIXEL_TAGS if tag in header), None)
    if tag is None or "Rows" not in header:
        raise ImageFileError("it is no DICOM image: it has no pixel data")
    if not header.file_meta.get("TransferSyntaxUID"):  # the oldest files do not state it
        implicit, little = header.original_encoding
        uid = "1.2.840.10008.1.2" + ("" if implicit else ".1" if little else ".2")
        header.file_meta.TransferSyntaxUID = uid
    frames = _frames(path.absolute(), header, tag)
    del header[tag]
    explicit = not header.file_meta.TransferSyntaxUID.is_implicit_VR
    for other, element in list(header.items()):
        deferred = element.is_raw and element.value is None and element.length
        if deferred or (explicit and element.VR is None):  # against the syntax's promise
            header[other] = header[other]
    count, (height, width, samples) = frames.options["number_of_frames"], frames.shape
    order, letters, place, step = _arrangement(header, count)
    coding = None
    if frames.dtype.kind != "f":
        numbers = order.ravel().tolist() if "PerFrameFunctionalGroupsSequence" in header else [0]
        coding = Coding.joined([_coding(header, number, frames) for number in numbers])
    dtype = frames.dtype if coding is None else coding.dtype
    layout = Layout(letters + "YXS", (*order.shape, height, width, samples))
    source = Planes(partial(_plane, frames, order, coding, dtype), layout.shape, dtype, 2)
    pixels = Stored(path, source, layout, dtype, None if frames.plain else (1, 1, *frames.shape))
    located = {} if place is None else {"place": place}
    extras: dict[str, Any] = {"dicom": Record(header, tag, order, layout.folded), **located}
    extras |= {"drawing": located if order.size > 1 else {}} | (
        {"coding": coding} if coding else {}
    )
    extras["held"] = {"DICOM": {"nodata", "interval"}}
    nodata = None
    if coding and coding.blank is not None and not np.ndim(coding.slope):
        nodata = coding.decode(np.array([coding.blank], coding.stored), dtype).item()
    milliseconds = _number(header.get("FrameTime")) if letters[0] == "T" else None
    return [
        Scene.of(
            pixels,
            extras=extras,
            nodata=nodata,
            interval=milliseconds / 1000 if milliseconds and len(order) > 1 else None,
            particulars={"patient, study and the rest of the header": "DICOM"},
            **calibration([step, *_pixel_size(header, 0)], "mm"),
        )
    ]


class _Frames(NamedTuple):
    """Where a file's frames lie. If they are ``plain`` values, any part can be read alone."""

    source: Path | bytes
    offset: int
    syntax: str
    options: dict[str, Any]
    shape: tuple[int, int, int]
    dtype: np.dtype
    plain: bool
    palette: np.ndarray | None

    def read(self, number: int, box: Box) -> np.ndarray:
        # Opened for each read, since a series may have more files than a process can have open.
        source = self.source
        with io.BytesIO(source) if isinstance(source, bytes) else source.open("rb") as file:
            if self.plain:
                start = self.offset + number * math.prod(self.shape) * self.dtype.itemsize
                values = Raw(Handle(lambda: file), start, self.shape, self.dtype).read(box)
            else:
                file.seek(self.offset)
                values = self._decoded(file, number)
                if self.palette is not None:
                    return self.palette.take(values, 0, mode="clip")[box]
                values = values.reshape(self.shape)[box].astype(self.dtype)
        unused = 8 * self.dtype.itemsize - self.options.get("bits_stored", 64)
        if unused > 0 and self.dtype.kind != "f":  # they may hold anything
            values <<= unused
            values >>= unused
        return values

    def _decoded(self, file: BinaryIO, number: int) -> np.ndarray:
        pydicom = require("pydicom", "formats")
        decoder = pydicom.pixels.get_decoder(self.syntax)
        try:
            return decoder.as_array(file, index=number, **self.options)[0]
        except RuntimeError:  # it needs plug-ins for lossless and 12-bit JPEG, and for JPEG-LS
            if not self.syntax.startswith(_JPEG_SYNTAXES):
                raise
        import imagecodecs

        file.seek(self.offset)
        count = self.options["number_of_frames"]
        data = pydicom.encaps.get_frame(file, number, number_of_frames=count)
        syntax, colours = pydicom.uid.UID(self.syntax), self.options["photometric_interpretation"]
        if syntax in pydicom.uid.JPEG2000TransferSyntaxes:
            return imagecodecs.jpeg2k_decode(data)
        if syntax in pydicom.uid.JPEGLSTransferSyntaxes:
            values = imagecodecs.jpegls_decode(data)
        else:
            stated = {"RGB": "RGB", "YBR": "YCBCR"}.get(colours[:3])
            values = imagecodecs.jpeg8_decode(data, colorspace=stated, outcolorspace=stated)
        if colours.startswith("YBR"):
            return pydicom.pixels.convert_color_space(values, "YBR_FULL", "RGB")
        return values


def _frames(path: Path, header: Any, tag: int) -> _Frames:
    pixels, syntax = require("pydicom.pixels", "formats"), header.file_meta.TransferSyntaxUID
    if (
        not syntax.is_transfer_syntax
        or syntax in require("pydicom.uid", "formats").MPEGTransferSyntaxes
    ):
        raise unsupported(syntax.name, "Convert it to uncompressed DICOM")
    element, bits = header.get_item(tag, keep_deferred=True), header.BitsAllocated
    options = pixels.as_pixel_options(header, pixel_keyword=PIXEL_TAGS[tag], pixel_vr=element.VR)
    kind = "f" if tag != max(PIXEL_TAGS) else "ui"[header.PixelRepresentation]
    dtype, colours = np.dtype(f"{kind}{max(bits // 8, 1)}"), header.PhotometricInterpretation
    shape, palette = (header.Rows, header.Columns, header.SamplesPerPixel), None
    size = -(-options["number_of_frames"] * math.prod(shape) * bits // 8)
    if not syntax.is_compressed and element.length < size * (2 / 3 if "422" in colours else 1):
        raise damaged("it has fewer pixels than it declares")
    if options["number_of_frames"] > path.stat().st_size * 1000**syntax.is_deflated:
        raise damaged("it has fewer frames than it declares")
    if colours == "PALETTE COLOR":
        palette = pixels.apply_color_lut(np.arange(2**header.BitsStored, dtype=dtype), header)
        palette = palette[:, :3] >> 8 if palette.max() > 255 else palette[:, :3]
        palette, shape, dtype = palette.astype("u1"), (*shape[:2], 3), np.dtype("u1")
    plain = syntax.is_little_endian and not syntax.is_compressed and bits >= 8
    plain &= colours.startswith(("MONO", "RGB")) and not options.get("planar_configuration")
    source, offset = (header[tag].value, 0) if syntax.is_deflated else (path, element.value_tell)
    return _Frames(source, offset, syntax, options, shape, dtype, plain, palette)


def _plane(
    frames: _Frames, order: np.ndarray, coding: Any, dtype: np.dtype, at: tuple[int, int], box: Box
) -> np.ndarray:
    stored = frames.read(int(order[at]), box)
    return coding.frame(at[0] * order.shape[1] + at[1]).decode(stored, dtype) if coding else stored


def _of_frame(header: Any, number: int, group: str, keyword: str) -> Any:
    """A value that an enhanced file has for each frame or for all, and others at the top."""
    for name, index in (("PerFrame", number), ("Shared", 0)):
        items = header.get(f"{name}FunctionalGroupsSequence") or ()
        found = items[index].get(f"{group}Sequence") if index < len(items) else None
        if found and keyword in found[0]:
            return found[0].get(keyword)
    return header.get(keyword)


def _number(value: Any) -> float | None:
    """``None`` for what is empty or malformed."""
    found = _numbers([value], 1)
    return None if found is None else float(found[0])


def _numbers(values: Any, count: int) -> np.ndarray | None:
    try:
        found = np.array(values, float)
    except (TypeError, ValueError):
        return None
    return found if found.shape == (count,) and np.isfinite(found).all() else None


def _coding(header: Any, number: int, frames: _Frames) -> Coding:
    bits = 8 if frames.palette is not None else min(header.BitsStored, header.BitsAllocated)
    low = -(2 ** (bits - 1)) if frames.dtype.kind == "i" else 0
    high = low + 2**bits - 1
    if frames.shape[2] > 1:
        return Coding("DICOM", frames.dtype, low, high)
    stated = partial(_of_frame, header, number, "PixelValueTransformation")
    slope, intercept = (
        _number(stated("RescaleSlope")) or 1,
        _number(stated("RescaleIntercept")) or 0,
    )
    if header.PhotometricInterpretation == "MONOCHROME1":
        slope, intercept = -slope, intercept + slope * (low + high)
    blank = header.get("PixelPaddingValue")
    # Many files state a negative one as unsigned.
    blank = int(np.int64(blank).astype(frames.dtype)) if isinstance(blank, int) else None
    blank = blank if blank is not None and low <= blank <= high else None
    return Coding("DICOM", frames.dtype, low, high, slope, intercept, blank)


def _pixel_size(header: Any, number: int) -> Sequence[float]:
    stated = _of_frame(header, number, "PixelMeasures", "PixelSpacing")
    found = _numbers(stated or header.get("ImagerPixelSpacing"), 2)
    return (0, 0) if found is None else found.tolist()


def _place(header: Any, number: int, step: float | None) -> Place | None:
    origin = _numbers(_of_frame(header, number, "PlanePosition", "ImagePositionPatient"), 3)
    turns = _numbers(_of_frame(header, number, "PlaneOrientation", "ImageOrientationPatient"), 6)
    if origin is None or turns is None:
        return None
    (height, width), across, down = _pixel_size(header, number), turns[:3], turns[3:]
    steps = [np.cross(across, down) * (step or 1), down * (height or 1), across * (width or 1)]
    place = Place.of(PATIENT, np.multiply(steps, TO_PATIENT), origin * TO_PATIENT)
    return place if place.is_usable else None


def _arrangement(header: Any, count: int) -> tuple[np.ndarray, str, Place | None, float | None]:
    """The frames' numbers along two axes, those axes' letters, and the place and step of slices."""
    stated = partial(_of_frame, header, 0, "PixelMeasures")
    step = _number(stated("SpacingBetweenSlices")) or _number(stated("SliceThickness"))
    order, place = np.arange(count)[None], _place(header, 0, step)
    if count == 1:
        return order, "TZ", place, step
    if "PerFrameFunctionalGroupsSequence" in header:
        places = [_place(header, number, step) for number in range(count)]
        try:
            order, place = stack_planes(places, keep_direction=True)
        except Unstackable:
            return order, "TQ", None, step
        return order, "TZ", place, place.slice_step
    if (offsets := _numbers(header.get("GridFrameOffsetVector"), count)) is not None:
        step = (offsets[-1] - offsets[0]) / (count - 1)
        return order, "TZ", _place(header, 0, step), step
    if any(name in header for name in ("FrameTime", "FrameTimeVector", "CineRate")):
        return order.T, "TZ", place, step
    return order, "TZ" if "SpacingBetweenSlices" in header else "TQ", None, step
