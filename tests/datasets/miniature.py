"""A few tiny images in the layout of BSDS500 and BSD68."""

import numpy as np
from scipy.io import savemat

import dms_torch as dms
from dms_torch.io.overlay import to_bytes


def write_miniature_bsd(root, count=3, size=(40, 48)):
    image, contours = (x.numpy() for x in dms.ellipses(size))
    for split in ("train", "test"):
        images, truths = (
            root / "BSDS500/data" / kind / split for kind in ("images", "groundTruth")
        )
        for folder in (images, truths, root / "BSD68", root / "CBSD68"):
            folder.mkdir(parents=True, exist_ok=True)
        (images / "Thumbs.db").write_text("The official archive has one too.")
        for number in range(count):
            grey = to_bytes(image * (1 - number / 10))
            dms.write_image(root / "BSD68" / f"test{number}.png", grey)
            for folder in (images, root / "CBSD68"):
                dms.write_image(folder / f"{number}.jpg", grey.repeat(3, axis=0))
            drawings = np.empty((1, 2), object)
            drawings[0] = [{"Boundaries": contours[0].astype(np.uint8)}] * 2
            savemat(truths / f"{number}.mat", {"groundTruth": drawings})
