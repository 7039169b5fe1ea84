"""TIFF's directories of tags, byte for byte.

tifffile interprets tags as it reads them and cannot write nested directories, so it could not give
back what it does not understand. An EXIF record has this structure too.
"""

from __future__ import annotations

import struct
from collections.abc import Iterable, Sequence
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from dms_torch.io.errors import ImageFileError, damaged

BYTE, ASCII, SHORT, LONG, RATIONAL, UNDEFINED, LONG8 = 1, 2, 3, 4, 5, 7, 16
SUB_IFDS, EXIF, GPS = 330, 34665, 34853
_NUMBERS = {1: "u1", 2: "u1", 3: "u2", 4: "u4", 5: "u4", 6: "i1", 7: "u1", 8: "i2", 9: "i4"}
_NUMBERS |= {10: "i4", 11: "f4", 12: "f8", 13: "u4", 16: "u8", 17: "i8", 18: "u8"}
_SIZES = {kind: int(name[1]) * (2 if kind in (5, 10) else 1) for kind, name in _NUMBERS.items()}
_POINTERS = (SUB_IFDS, 400, EXIF, GPS, 40965)
_DEEPEST = 3


class Tag(NamedTuple):
    """``data`` is little-endian, and ``None`` if unreadable. ``children`` are directories."""

    code: int
    kind: int
    data: bytes | None
    children: tuple[tuple[Tag, ...], ...] = ()

    @classmethod
    def of(cls, code: int, kind: int, values: Any) -> Tag:
        if kind == ASCII:
            return cls(code, kind, values + b"\0")
        return cls(code, kind, np.asarray(values, "<" + _NUMBERS[kind]).tobytes())

    @property
    def values(self) -> np.ndarray:
        return np.frombuffer(self.data or b"", "<" + _NUMBERS.get(self.kind, "u1"))

    @property
    def text(self) -> bytes:
        return (self.data or b"").rstrip(b"\0")


Directory = tuple[Tag, ...]


def find(directory: Iterable[Tag], code: int) -> Tag | None:
    return next((tag for tag in directory if tag.code == code), None)


def number(directory: Iterable[Tag], code: int, default: int = 0) -> int:
    """A tag's first value."""
    tag = find(directory, code)
    return int(tag.values[0]) if tag and tag.data else default


class Dialect(NamedTuple):
    """The byte order, and whether offsets have 64 bits."""

    order: str = "<"
    big: bool = False

    @property
    def word(self) -> struct.Struct:
        return struct.Struct(self.order + ("Q" if self.big else "I"))

    @property
    def counter(self) -> struct.Struct:
        return struct.Struct(self.order + ("Q" if self.big else "H"))

    @property
    def entry(self) -> struct.Struct:
        return struct.Struct(self.order + ("HHQ8s" if self.big else "HHI4s"))

    def swapped(self, kind: int, data: bytes) -> bytes:
        """From this byte order to little-endian, or back."""
        return (
            data if self.order == "<" else np.frombuffer(data, _NUMBERS[kind]).byteswap().tobytes()
        )

    def encode(self, chain: Sequence[Directory]) -> bytearray:
        """The start of a file. Its length does not depend on the tags' values."""
        out = bytearray(b"II" if self.order == "<" else b"MM")
        out += struct.pack(self.order + "HHH", 43, 8, 0)[:6] if self.big else self._short(42)
        link = len(out)
        out += self.word.pack(0)
        self._append_chain(out, chain, link)
        return out

    def _short(self, value: int) -> bytes:
        return struct.pack(self.order + "H", value)

    def _append_chain(
        self, out: bytearray, chain: Sequence[Directory], link: int | None
    ) -> list[int]:
        word, entry, starts = self.word, self.entry, []
        for directory in chain:
            starts.append(len(out))
            if link is not None:
                word.pack_into(out, link, len(out))
            out += self.counter.pack(len(directory))
            at, link = len(out), len(out) + entry.size * len(directory)
            out += bytes(link + word.size - at)
            for tag in sorted(directory, key=lambda tag: tag.code):
                if tag.children:
                    kind = 18 if self.big else LONG if tag.code in _POINTERS[2:] else 13
                    tag = Tag.of(tag.code, kind, self._append_chain(out, tag.children, None))
                data = self.swapped(tag.kind, tag.data or b"")
                inline = data if len(data) <= word.size else word.pack(len(out))
                if len(data) > word.size:
                    out += data + bytes(len(data) % 2)
                entry.pack_into(out, at, tag.code, tag.kind, len(data) // _SIZES[tag.kind], inline)
                at += entry.size
        return starts


class Structure:
    """All of a file's directories. ``spans`` has the start and the length of all that was read."""

    def __init__(self, file: BinaryIO) -> None:
        self._file, self.size = file, file.seek(0, 2)
        self.spans: dict[tuple[int, int], bytes] = {}
        self._allowance = 2 * self.size  # tags that overlap could otherwise fill any memory
        self._seen: set[int] = set()
        self._tags: dict[tuple[Any, ...], Tag] = {}  # most pages repeat most tags
        start = self._read(0, 4)
        self.dialect = Dialect("<" if start[:2] == b"II" else ">", b"+" in start[2:])
        word = self.dialect.word
        (at,) = word.unpack(self._read(word.size, word.size))
        self.chain: list[Directory] = []
        while at:
            directory, at = self._directory(at, 0)
            self.chain.append(directory)

    def _read(self, start: int, length: int) -> bytes:
        if (start, length) not in self.spans:
            if start + length > self.size or length > self._allowance:
                raise damaged("its tags run past the end of the file")
            self._allowance -= length
            self._file.seek(start)
            self.spans[start, length] = self._file.read(length)
        return self.spans[start, length]

    def _directory(self, at: int, depth: int) -> tuple[Directory, int]:
        if at in self._seen or depth > _DEEPEST:
            raise damaged("its pages form a loop")
        self._seen.add(at)
        counter, entry, word = self.dialect.counter, self.dialect.entry, self.dialect.word
        length = entry.size * counter.unpack(self._read(at, counter.size))[0]
        body = self._read(at + counter.size, length + word.size)
        tags = []
        for fields in entry.iter_unpack(body[:length]):
            if fields not in self._tags:
                self._tags[fields] = self._tag(depth, *fields)
            tags.append(self._tags[fields])
        return tuple(tags), word.unpack(body[length:])[0]

    def _tag(self, depth: int, code: int, kind: int, count: int, inline: bytes) -> Tag:
        try:
            length = count * _SIZES[kind]
            if length > len(inline):
                inline = self._read(self.dialect.word.unpack(inline)[0], length)
            tag = Tag(code, kind, self.dialect.swapped(kind, inline[:length]))
            if kind in (13, 18) or (code in _POINTERS and kind in (LONG, LONG8)):
                nested = (self._directory(int(at), depth + 1)[0] for at in tag.values)
                return Tag(code, kind, b"", tuple(nested))
        except (KeyError, ImageFileError):  # one bad tag spoils no pixel
            return Tag(code, kind, None)
        return tag
