"""The formats: how each is recognised, what it holds, and which module reads and writes it.

A format for photographs has ``read(file, max_pixels)``, which gives a ``Picture``, and a writer of
one. A format that holds frames has ``read(path)``, which gives lazy ``Scene``s, and
``write(file, scenes, target, report)``. Each module is imported when it is first needed.
"""

from __future__ import annotations

import os
import re
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

from dms_torch.io.conversion import Capacity
from dms_torch.io.errors import ImageFileError, reading, unsupported
from dms_torch.io.lazy import is_gzipped, open_plain


class Format(NamedTuple):
    """``magic`` matches the start of a file. Without a ``writer`` the format is only read."""

    capacity: Capacity
    magic: bytes
    suffixes: tuple[str, ...]
    module: str
    writer: str | None = "write"

    def function(self, name: str, default: str = "") -> Any:
        module = import_module(f"{__name__}.{self.module}")
        return getattr(module, name if hasattr(module, name) else default)


def _holding(name: str, holds: str, *limits: Any, **more: Any) -> Capacity:
    return Capacity(name, *limits, **more)._replace(holds=frozenset(holds.split()))


_RECORDS = "icc_profile exif xmp"
_STACK = "frames scenes spacing interval channel_names"
_BYTES, _GREY_OR_RGB = ("uint8",), (1, 3)
_PNG = _holding(
    "PNG", f"alpha dpi lookup_table {_RECORDS}", ("bool", "uint8", "uint16"), _GREY_OR_RGB
)
_JPEG = _holding("JPEG", f"cmyk dpi {_RECORDS}", _BYTES, _GREY_OR_RGB, longest_side=65500)
_WEBP = _holding("WebP", f"alpha {_RECORDS}", _BYTES, _GREY_OR_RGB, longest_side=16383)
_BMP = _holding("BMP", "alpha dpi lookup_table", ("bool", "uint8"), _GREY_OR_RGB)
_NETPBM = _holding("PGM/PPM", "peak", ("uint8", "uint16"), _GREY_OR_RGB)
_TIFF = _holding("TIFF", f"alpha cmyk dpi lookup_table nodata mask {_RECORDS} {_STACK}")
_NIFTI = _holding("NIfTI", "frames spacing interval", longest_side=32767)
_MRC = _holding("MRC", "frames spacing", (), (1,))

TIFF = Format(_TIFF, rb"II[*+]\0|MM\0[*+]", (".tif", ".tiff", ".btf", ".tf8"), "tiff")
ZARR = Format(_holding("Zarr", f"nodata {_STACK}"), rb"(?!)", (".zarr",), "ome_zarr")
_MRC_SUFFIXES = ".mrc", ".mrcs", ".map", ".ccp4", ".rec", ".st", ".ali", ".dv", ".mrc.gz", ".map.gz"
MRC = Format(_MRC, rb".{208}MAP[ \0]", _MRC_SUFFIXES, "mrc")
_DICOM = _holding("DICOM", "frames spacing interval", ("uint8", "uint16"), (1, 3), 65535)
DICOM = Format(_DICOM, rb".{128}DICM", (".dcm", ".dicom", ".ima"), "dicom")
_HDF5_SUFFIXES = ".h5", ".hdf5", ".hdf", ".nxs"
_HDF5 = _holding("HDF5", "frames scenes spacing nodata")
HDF5 = Format(_HDF5, rb"(MATLAB.{506})?\x89HDF", _HDF5_SUFFIXES, "hdf5")
_FITS_SUFFIXES = ".fits", ".fit", ".fts", ".fz", ".fits.gz"
FITS = Format(_holding("FITS", "frames scenes nodata"), rb"SIMPLE  =", _FITS_SUFFIXES, "fits")
FORMATS = (
    Format(_PNG, rb"\x89PNG", (".png",), "png"),
    Format(_JPEG, rb"\xff\xd8\xff", (".jpg", ".jpeg"), "pillow", "write_jpeg"),
    TIFF,
    Format(_holding("NPY", "frames alpha cmyk peak"), rb"\x93NUMPY", (".npy",), "npy"),
    Format(_NIFTI, rb".{344}n\+1\0|.{4}n\+2\0", (".nii", ".nii.gz"), "nifti"),
    MRC,
    ZARR,
    DICOM,
    HDF5,
    FITS,
    Format(_NETPBM, rb"(\xef\xbb\xbf)?P[2356][\s#]", (".pgm", ".ppm", ".pnm"), "netpbm"),
    Format(_BMP, rb"BM", (".bmp",), "pillow", "write_bmp"),
    Format(_WEBP, rb"RIFF.{4}WEBP", (".webp",), "pillow", "write_webp"),
    Format(_holding("CZI", _STACK), rb"ZISRAWFILE", (".czi",), "czi", None),
    Format(_holding("ND2", _STACK), rb"\xda\xce\xbe\x0a|\0\0\0\x0cjP", (".nd2",), "nd2", None),
    Format(_holding("LIF", _STACK), rb"\x70\0\0\0.{4}\x2a", (".lif",), "lif", None),
)
WRITERS = {suffix: each for each in FORMATS if each.writer for suffix in each.suffixes}
READ_ONLY_SUFFIXES = (".lsm", ".stk", *(x.suffixes[0] for x in FORMATS if not x.writer))
_NAMES = ", ".join(each.capacity.name for each in FORMATS[:-1]) + f" or {FORMATS[-1].capacity.name}"
_UNREAD = {
    rb".{344}ni1\0|.{4}ni2\0": ("NIfTI as a .hdr and an .img", "Save it as one .nii"),
    rb"PK\x03\x04|BZh\d1AY": ("a zip or bzip2 archive", "Unpack it first"),
    rb"\x0e\x03\x13\x01": ("HDF4", "Convert it to HDF5"),
    rb"\0\0\0\x0cjP": ("JPEG 2000",),
}
"""Sound files that users take for one of ours, with the mend. An old ND2 starts as JPEG 2000."""


def suffix_of(path: Path) -> str:
    """In lower case, with both parts of such as ``.nii.gz``."""
    name = Path(path.name.lower())
    return Path(name.stem).suffix + ".gz" if name.suffix == ".gz" else name.suffix


def is_zarr(path: Path) -> bool:
    return any((path / name).is_file() for name in ("zarr.json", ".zgroup", ".zarray"))


def is_image(path: Path) -> bool:
    """By its name; or by its contents, since DICOM files often have no extension."""
    if suffix_of(path) in (*WRITERS, *READ_ONLY_SUFFIXES):
        return True
    if path.name.upper().startswith("DICOMDIR") or not (
        path.is_file() and os.access(path, os.R_OK)
    ):
        return False
    with path.open("rb") as file:
        return bool(re.match(DICOM.magic, file.read(132), re.DOTALL))


def format_to_read(path: Path) -> Format:
    """The contents decide, not the name."""
    if path.is_dir() and (is_zarr(path) or suffix_of(path) == ".zarr"):
        return ZARR
    with open_plain(path) as file, reading(path):
        start = file.read(1024)
        # A DICOM file may start with anything, and some start as a TIFF.
        known = FORMATS if suffix_of(path) in TIFF.suffixes else (DICOM, *FORMATS)
        found = next((x for x in known if re.match(x.magic, start, re.DOTALL)), None)
        if found is None or (found.module == "nd2" and suffix_of(path) not in found.suffixes):
            for magic, words in _UNREAD.items():
                if re.match(magic, start, re.DOTALL):
                    raise unsupported(*words)
        if found is None and start and WRITERS.get(suffix_of(path)) in (MRC, DICOM, HDF5):
            found = WRITERS[suffix_of(path)]  # older ones have no mark, and HDF5's may come later
        if found is None:
            raise ImageFileError(f"it is not a {_NAMES} image" if start else "it is empty")
        if is_gzipped(path) and not found.suffixes[-1].endswith(".gz"):
            raise ImageFileError(f"it is a {found.capacity.name} inside gzip. Unpack it first")
        return found


def format_to_write(path: Path) -> Format:
    """The name decides."""
    if suffix_of(path) not in WRITERS:
        raise ImageFileError(f"Cannot write {path}: its name must end in {', '.join(WRITERS)}.")
    return WRITERS[suffix_of(path)]
