"""Tensors and their settings in one safetensors file, under a format name and version."""

from __future__ import annotations

import json
import os
import zlib
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from dms_torch.io.atomic import atomic_file

_KEY = "dms-torch"


def save_tensors(
    path: str | os.PathLike[str],
    tensors: Mapping[str, Tensor],
    kind: str,
    version: int,
    settings: Mapping[str, Any],
) -> None:
    """Write atomically. ``settings`` must be expressible in JSON."""
    from safetensors.torch import save

    plain = {name: values.detach().cpu().contiguous() for name, values in tensors.items()}
    header = json.dumps(
        {"format": kind, "version": version, "settings": settings, "crc32": _checksum(plain)}
    )
    with atomic_file(path) as file:
        file.write(save(plain, {_KEY: header}))


def load_tensors(
    path: str | os.PathLike[str], kind: str, version: int
) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """Read the tensors and settings of a file of this ``kind``, up to this ``version``."""
    from safetensors import SafetensorError, safe_open

    open(path, "rb").close()  # noqa: PTH123  # safetensors' own errors do not name the cause
    try:
        with safe_open(os.fspath(path), "pt") as file:
            header = json.loads((file.metadata() or {}).get(_KEY, "{}"))
            # Copied, since Windows cannot replace a file while tensors map it.
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    except (SafetensorError, json.JSONDecodeError) as error:
        raise ValueError(f"{path} is damaged or is no safetensors file ({error}).") from error
    if header.get("format") != kind:
        raise ValueError(f"{path} holds {header.get('format', 'unknown tensors')}, not {kind}.")
    if header["version"] > version:
        raise ValueError(
            f"{path} has format version {header['version']}, but this release reads up to "
            f"{version}. Upgrade dms-torch."
        )
    if "crc32" in header and header["crc32"] != _checksum(tensors):
        raise ValueError(f"{path} is damaged: its checksum is wrong. Copy it or make it again.")
    return tensors, header["settings"]


def _checksum(tensors: Mapping[str, Tensor]) -> int:
    total = 0
    for name in sorted(tensors):
        if tensors[name].numel():
            total = zlib.crc32(tensors[name].flatten().view(torch.uint8).numpy().data, total)
    return total
