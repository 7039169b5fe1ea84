from pathlib import Path

import numpy as np

import dms_torch as dms
from tests.scenes import add_noise, photograph

CLEAN = 0.2 + 0.6 * photograph(48)


def save(name, white=255, dtype="uint8", frames=1, channels=1, seed=0, **details):
    pixels = (white * add_noise(CLEAN.expand(frames, channels, -1, -1), seed=seed)).numpy()
    Path(name).parent.mkdir(exist_ok=True)
    dms.write_image(name, dms.Picture(pixels.astype(dtype), **details))


def error_of(name, white=255):
    return np.std(dms.read_image(name).pixels / white - CLEAN.numpy())


def listing(folder="."):
    return sorted(x.name for x in Path(folder).iterdir())
