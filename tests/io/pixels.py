"""What the tests of files share."""

import numpy as np

import dms_torch as dms


def random_pixels(shape, dtype="uint8"):
    values = np.random.default_rng(0).random(shape)
    return (values * np.iinfo(dtype).max if np.dtype(dtype).kind != "f" else values).astype(dtype)


def rewrite(source, target):
    picture = dms.read_image(source)
    dms.write_image(target, picture.pixels.astype(np.float64), like=picture)
    return picture
