"""How close does deblurring with the raw image of a bead come to that with the true kernel?

python -m experiments.beads [--quick]

The beads are those of a lens with a round pupil: rings in the plane, and cones out of focus. Each
is off centre, on an offset, and under shot noise. The scores are in dB of PSNR.
"""

from __future__ import annotations

import argparse
import itertools
import warnings
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.signal import fftconvolve

import dms_torch as dms
from dms_torch.model.psf import prepare_psf
from experiments.tables import Row, show

CUTOFF, DEFOCUS = 0.14, 0.6
"""The pupil's radius in cycles a pixel, and the radians at its rim for each slice out of focus."""


def lens(shape: Sequence[int], shift: Sequence[float], fine: int = 1) -> np.ndarray:
    """Scalar diffraction, on pixels that are ``fine`` times finer in the plane. The peak is 1."""
    depth, side = shape[0] if len(shape) == 3 else 1, 128 * fine
    z, y, x = (0, *shift)[-3:]
    down, across = np.meshgrid(*[fine * np.fft.fftfreq(side)] * 2, indexing="ij")
    radius = np.hypot(down, across) / CUTOFF
    phase = DEFOCUS * (np.arange(depth) - depth // 2 - z)[:, None, None] * radius**2
    field = np.fft.ifft2((radius < 1) * np.exp(1j * phase - 2j * np.pi * (down * y + across * x)))
    reach = shape[-1] // 2 * fine
    middle = slice(side // 2 - reach, side // 2 + reach + 1)
    light = np.abs(np.fft.fftshift(field, (1, 2))[:, middle, middle]) ** 2
    return (light if len(shape) == 3 else light[0]) / light.max()


def rows(size: Sequence[int], shape: Sequence[int], peaks: Sequence[int]) -> Iterator[Row]:
    rng, true = np.random.default_rng(0), lens(shape, (0, 0, 0))
    clean = dms.cells(tuple(size), 12 if len(size) == 2 else 4).image[0].numpy()
    padded = np.pad(clean, [(n // 2, n // 2) for n in shape], "edge")
    noisy = rng.normal(fftconvolve(padded, true / true.sum(), "valid"), 0.01).astype("f4")
    options = {"sigma": 0.01, "model": "unrolled", "spacing": (1, 1, 1) if len(size) == 3 else None}

    def score(kernel: np.ndarray) -> float:
        margins = (
            max(0, own - room + 1) // 2 for own, room in zip(kernel.shape, size, strict=True)
        )
        kernel = kernel[tuple(slice(n, -n or None) for n in margins)]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of the bead that is used as given
            result = dms.denoise(noisy, blur=kernel, **options).image  # type: ignore[arg-type]
        return -10 * np.log10(np.mean((np.asarray(result) - clean) ** 2))

    best = score(true)
    for peak, fine in itertools.product(peaks, (1, 2)):
        bead = rng.poisson(100 + peak * lens(shape, (0.7, 2.4, -1.3), fine))
        steps = (1, 1 / fine, 1 / fine)[-len(size) :]
        yield {
            "axes": len(size),
            "photons at the peak": peak,
            "pixels finer by": fine,
            "true kernel": best,
            "as given": score(bead),
            "prepared": score(prepare_psf(bead, steps, 1)),
        }


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="tiny, to check that it runs")
    if parser.parse_args(argv).quick:
        found = list(rows((48, 48), (21, 21), [3000]))
    else:
        found = [*rows((128, 128), (41, 41), [300, 1000, 3000, 30000])]
        found += rows((12, 32, 32), (11, 21, 21), [3000])
    show("Deblurring with a bead", found)


if __name__ == "__main__":
    main()
