"""Writing DICOM: the source's header, marked as derived, and then the frames uncompressed."""

from __future__ import annotations

import copy
import math
import struct
import uuid
from collections.abc import Sequence
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from dms_torch.io.coding import Coding
from dms_torch.io.conversion import Report, value_range
from dms_torch.io.errors import ImageFileError, require
from dms_torch.io.layout import Layout, blocks
from dms_torch.io.place import PATIENT, place_of
from dms_torch.io.scene import Scene
from dms_torch.io.units import UNIT_NAMES, in_unit
from dms_torch.progress import progress_bar

PIXEL_TAGS = {
    0x7FE00008: "FloatPixelData",
    0x7FE00009: "DoubleFloatPixelData",
    0x7FE00010: "PixelData",
}
TO_PATIENT = np.array([-1, -1, 1])
"""DICOM counts to the left and the back, where NIfTI counts to the right and the front."""
_STALE = (0x00280108, 0x00280109, 0x7FE00001, 0x7FE00002, 0x7FE00003, 0x4FFE0001, 0xFFFAFFFA)
"""The series' range of values, the offsets of compressed frames, and signatures."""
_PALETTE = slice(0x00281101, 0x00281300)
_LOSSY = ("50", "51", "81")
"""The last numbers of the transfer syntaxes that are never exact."""
_STUDY = ["PatientName", "PatientID", "PatientBirthDate", "PatientSex", "StudyID", "StudyDate"]
_STUDY += ["StudyTime", "AccessionNumber", "ReferringPhysicianName", "SeriesNumber"]
"""Every file has these, if only empty."""
_INHERITED = ("SpecificCharacterSet", "StudyInstanceUID", "FrameOfReferenceUID", "Modality")


class Record(NamedTuple):
    """A file's elements but for its pixels, and the number of the frame at each ``(T, Z)``."""

    header: Any
    tag: int
    order: np.ndarray
    shape: tuple[int, ...]


def write(file: BinaryIO, scenes: Sequence[Scene], target: Path, report: Report) -> None:
    pydicom, (scene,) = require("pydicom", "formats"), scenes
    record, coding = scene.extras.get("dicom"), scene.extras.get("coding")
    if record is None or record.shape != scene.pixels.shape:
        record, coding = _secondary_capture(scene, record or scene.extras.get("study"), report)
    header, syntax = _derived(record.header, target), record.header.file_meta.TransferSyntaxUID
    if syntax.is_compressed or syntax.is_deflated:
        if syntax.rpartition(".")[2] in _LOSSY and "LossyImageCompression" not in header:
            header.LossyImageCompression = "01"
        syntax = pydicom.uid.ExplicitVRLittleEndian
    _restate_pixels(header, record, scene, coding)
    tail = pydicom.Dataset({x: header.pop(x) for x in list(header.keys()) if int(x) > record.tag})
    header.file_meta = pydicom.dataset.FileMetaDataset()
    header.file_meta.TransferSyntaxUID = syntax
    pydicom.dcmwrite(file, header, enforce_file_format=True)

    bits, order = header.BitsAllocated, "<" if syntax.is_little_endian else ">"
    if (size := -(-math.prod(record.shape) * bits // 8)) > 2**32 - 2:
        raise ImageFileError("a DICOM file holds 4 GB of pixels at most. Write a .nii or a .tif")
    kind = {0x7FE00008: b"OF", 0x7FE00009: b"OD"}.get(record.tag, b"OW" if bits > 8 else b"OB")
    file.write(struct.pack(f"{order}2H", *divmod(record.tag, 1 << 16)))
    file.write((kind + bytes(2)) * (not syntax.is_implicit_VR))
    file.write(struct.pack(f"{order}I", size + size % 2))
    pieces = _stored(record, scene, coding)
    if bits == 1:
        pieces = [np.packbits(np.concatenate([x.ravel() for x in pieces]), bitorder="little")]
    for values in pieces:
        file.write(np.ascontiguousarray(values, values.dtype.newbyteorder(order)).data.cast("B"))
    file.write(bytes(size % 2))
    if tail:
        stream = pydicom.filebase.DicomFileLike(file)
        stream.is_implicit_VR, stream.is_little_endian = syntax.is_implicit_VR, order == "<"
        pydicom.filewriter.write_dataset(stream, tail, header.get("SpecificCharacterSet", ""))


def _stored(record: Record, scene: Scene, coding: Coding | None) -> Any:
    """Blocks of the stored values, in the file's order."""
    _, samples, depth, height, width = record.shape
    planar = record.header.get("PlanarConfiguration") == 1 and samples > 1
    sizes = {"S": samples, "Y": height, "X": width}
    layout = Layout.of([(letter, sizes[letter]) for letter in ("SYX" if planar else "YXS")])
    for number in progress_bar(np.argsort(record.order, None).tolist(), desc="Writing"):
        time, level = divmod(number, depth)
        for box in blocks(layout.shape):
            part = dict(zip(layout.letters, box, strict=True))
            values = np.asarray(scene.pixels[time, part["S"], level, part["Y"], part["X"]])
            values = values if planar else values.transpose(1, 2, 0)
            if coding is None:
                yield values.astype(f"f{record.header.BitsAllocated // 8}", copy=False)
            else:
                yield coding.frame(number).encode(values, scene.nodata)


def _copy(dataset: Any) -> Any:
    """With the same elements, which are written as they were read if nothing has parsed them."""
    twin = require("pydicom", "formats").Dataset(dict(dataset.items()))
    twin.set_original_encoding(*dataset.original_encoding, dataset.original_character_set)
    return twin


def _set(dataset: Any, **values: Any) -> None:
    """With new elements, since the old ones are shared with the source's header."""
    for keyword, value in values.items():
        if keyword in dataset:
            delattr(dataset, keyword)
        setattr(dataset, keyword, value)


def _item(**values: Any) -> Any:
    dataset = require("pydicom", "formats").Dataset()
    _set(dataset, **values)
    return dataset


def _derived(source: Any, target: Path) -> Any:
    """The files of one series that go to one folder get one new series."""
    header = _copy(source)
    for tag in _STALE:
        header.pop(tag, None)
    series = repr((str(source.get("SeriesInstanceUID")), str(target.absolute().parent)))
    kinds = source.get("ImageType") or ("", "SECONDARY")
    earlier = source.get("DerivationDescription")
    _set(
        header,
        SOPClassUID=source.get("SOPClassUID") or "1.2.840.10008.5.1.4.1.1.7",
        SOPInstanceUID=f"2.25.{uuid.uuid4().int}",
        SeriesInstanceUID=f"2.25.{uuid.uuid5(uuid.NAMESPACE_OID, series).int}",
        ImageType=["DERIVED", *(["SECONDARY"] if isinstance(kinds, str) else kinds[1:])],
        DerivationDescription=f"{earlier}; "[-999:] * bool(earlier) + "Processed with dms-torch",
    )
    if source.get("SOPInstanceUID") and source.get("SOPClassUID"):
        reference = _item(
            ReferencedSOPClassUID=source.SOPClassUID, ReferencedSOPInstanceUID=source.SOPInstanceUID
        )
        _set(header, SourceImageSequence=[*source.get("SourceImageSequence", ()), reference])
    for name in ("SharedFunctionalGroupsSequence", "PerFrameFunctionalGroupsSequence"):
        if name in source:  # an enhanced file says of each frame, too, whether it is original
            _set(header, **{name: [_with_derived_frames(x) for x in source.get(name)]})
    return header


def _with_derived_frames(groups: Any) -> Any:
    groups = _copy(groups)
    for tag in [tag for tag in groups.keys() if tag.group == 0x18]:  # noqa: SIM118
        if "FrameType" in (element := groups[tag]).keyword and element.value:
            groups[tag] = copy.deepcopy(element)
            item = groups[tag].value[0]
            item.FrameType = ["DERIVED", *item.get("FrameType", ())[1:]]
    return groups


def _restate_pixels(header: Any, record: Record, scene: Scene, coding: Coding | None) -> None:
    """Colours of any kind have become RGB, and the stated range must hold the new values."""
    if header.PhotometricInterpretation == "PALETTE COLOR":
        del header[_PALETTE]
        _set(header, BitsAllocated=8, BitsStored=8, HighBit=7, PixelRepresentation=0)
        _set(header, SamplesPerPixel=3, PlanarConfiguration=0)
    if scene.samples == 3 and header.PhotometricInterpretation != "RGB":
        _set(header, PhotometricInterpretation="RGB")
    tags = {0x00280106: min, 0x00280107: max}
    stated = {tag: header[tag].value for tag in tags if tag in header}
    if coding and stated:
        ends = [int(end) for x in _stored(record, scene, coding) for end in (x.min(), x.max())]
        for tag, old in stated.items():
            if isinstance(old, int) and (new := tags[tag](old, *ends)) != old:
                header.add_new(tag, "SS" if coding.low else "US", min(new, 65535))


def _secondary_capture(
    scene: Scene, source: Record | None, report: Report
) -> tuple[Record, Coding]:
    """A new file of many frames, which belongs to the patient and the study of any ``source``."""
    pydicom, shape = require("pydicom", "formats"), scene.pixels.shape
    times, samples, depth, height, width = shape
    if scene.groups > 1 or (samples > 1 and scene.pixels.dtype != np.uint8):
        raise ImageFileError("DICOM holds one channel, or colours of 8 bits. Write a .tif")
    coding, known = _new_coding(scene, report), source.header if source else {}
    bits = 8 * coding.stored.itemsize
    header = _item(Modality="OT", StudyInstanceUID=f"2.25.{uuid.uuid4().int}", InstanceNumber=1)
    _set(header, **{name: known.get(name) for name in _STUDY})
    _set(header, **{name: known.get(name) for name in _INHERITED if name in known})
    _set(header, SOPClassUID=f"1.2.840.10008.5.1.4.1.1.7.{4 if samples > 1 else 1 + bits // 8}")
    _set(header, ConversionType="WSD", BurnedInAnnotation=known.get("BurnedInAnnotation", "NO"))
    _set(header, Rows=height, Columns=width, NumberOfFrames=times * depth, SamplesPerPixel=samples)
    _set(header, BitsAllocated=bits, BitsStored=bits, HighBit=bits - 1, PixelRepresentation=0)
    _set(header, SeriesInstanceUID=f"2.25.{uuid.uuid4().int}", PatientOrientation=None)
    if samples > 1:
        _set(header, PhotometricInterpretation="RGB", PlanarConfiguration=0)
    else:
        _set(header, PhotometricInterpretation="MONOCHROME2", PresentationLUTShape="IDENTITY")
        _set(header, RescaleSlope=_text(coding.slope), RescaleIntercept=_text(coding.intercept))
        _set(header, RescaleType="US")
    _state_geometry(header, scene, report)
    if source:
        report("a file of many frames keeps only the patient, the study and the slices' places")
    header.file_meta = pydicom.dataset.FileMetaDataset()
    header.file_meta.TransferSyntaxUID = pydicom.uid.ExplicitVRLittleEndian
    return Record(header, max(PIXEL_TAGS), np.arange(times * depth), shape), coding


def _text(number: float) -> str:
    """DICOM's decimals have 16 characters at most."""
    return f"{number:.9g}"


def _new_coding(scene: Scene, report: Report) -> Coding:
    if scene.pixels.dtype.name in ("bool", "uint8"):
        return Coding("DICOM", np.dtype("u1"), 0, 255)
    least, greatest = value_range(scene)
    parts = (np.asarray(scene.pixels[box]) for box in blocks(scene.pixels.shape))
    whole = scene.pixels.dtype.kind != "f" or not any((x % 1 > 0).any() for x in parts)
    plain = Coding("DICOM", np.dtype("u2"), 0, 65535)
    if whole and greatest - least <= plain.high:
        return plain if least >= 0 and greatest <= plain.high else plain._replace(intercept=least)
    slope = float(_text((greatest - least) / plain.high)) or 1.0
    report(f"DICOM holds 16-bit integers, so the values are rounded to steps of {slope:.3g}")
    return plain._replace(slope=slope, intercept=float(_text(least)))


def _state_geometry(header: Any, scene: Scene, report: Report) -> None:
    times, _, depth, _, _ = scene.pixels.shape
    if scene.spacing and scene.unit in UNIT_NAMES:
        step, *pixel = (x and _text(in_unit(x, scene.unit, "mm")) for x in scene.spacing)
        _set(header, PixelSpacing=pixel, **{"SpacingBetweenSlices": step} if step else {})
    if times > 1 and depth == 1:
        _set(
            header, FrameIncrementPointer=0x00181063, FrameTime=_text(1000 * (scene.interval or 0))
        )
    elif times * depth > 1:
        labels = list(range(1, times * depth + 1))
        _set(header, FrameIncrementPointer=0x00182001, PageNumberVector=labels)
    if (place := place_of(scene.extras)) is None or place.space != PATIENT:
        if times > 1 and depth > 1:
            report(
                "DICOM tells times from slices by their places, so they become one run of frames"
            )
        return
    step, down, across, origin = place.affine[:3].T * TO_PATIENT
    turns = [_text(x) for axis in (across, down) for x in axis / math.hypot(*axis)]
    turned = _item(PlaneOrientationSequence=[_item(ImageOrientationPatient=turns)])
    positions = ([*map(_text, origin + k % depth * step)] for k in range(times * depth))
    frames = [_item(PlanePositionSequence=[_item(ImagePositionPatient=x)]) for x in positions]
    _set(header, SharedFunctionalGroupsSequence=[turned], PerFrameFunctionalGroupsSequence=frames)
