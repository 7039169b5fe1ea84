import warnings

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

import dms_torch as dms
from dms_torch.model.blur import as_kernel
from dms_torch.model.lattice import as_lattice
from dms_torch.model.psf import prepare_kernels, prepare_psf
from experiments.beads import lens


def spot(shape, width, shift=0):
    places = zip(
        np.indices(shape), shape, *np.broadcast_arrays(width, shift, shape)[:2], strict=True
    )
    return np.exp(-sum(((x - n // 2 - s) / w) ** 2 for x, n, w, s in places) / 2)


def recorded(light, peak=3000):
    return np.random.default_rng(0).poisson(100 + peak * light).astype(np.uint16)


def error(kernel, width=2):
    """The share of the light that lies elsewhere than in a centred Gaussian."""
    wide = np.pad(kernel, 10)
    true = spot(wide.shape, width)
    return np.abs(wide - true / true.sum()).sum() / 2


FIELD = sum(
    height * spot((96, 96), 2, shift)
    for height, shift in ((1, (20.3, 20)), (0.7, (-25, 10.5)), (0.5, (3, -30)), (0.8, (46, 0)))
)
HOT = recorded(spot((33, 33), 2))
HOT[3, 4] = 60000


@pytest.mark.parametrize(
    ("bead", "options", "said"),
    [
        (recorded(spot((33, 33), 2)), {}, "background of 99"),
        (0.5 + spot((33, 33), 2), {}, "background of 0.5"),
        (recorded(spot((33, 32), 2, (4.4, -2.3))), {}, r"off centre by (4.4, -2.3)"),
        (np.fft.ifftshift(recorded(spot((32, 32), 2, (0.6, 0.2)))), {}, "FFT order"),
        (spot((49, 49), 4), {"pixel_size": 0.05, "to": 0.1}, "resampled"),
        (spot((21, 41), (1, 5)), {"pixel_size": (0.2, 0.04), "to": 0.1}, "resampled"),
        (spot((128, 128), 2), {"image_size": (96, 96)}, "cropped"),
        (recorded(spot((21, 25, 25), 2, (3, 0, 0))), {"image_size": (64, 64)}, "slice 13"),
        (recorded(spot((41, 25, 25), 2)), {"image_size": (14, 64, 64)}, "cropped to (13,"),
        (recorded(FIELD), {}, "shows 4 beads"),
        (HOT, {}, "background"),
    ],
)
def test_a_bead_gives_the_true_kernel(bead, options, said):
    (kernel,), notes = prepare_kernels(bead[None], **options)
    assert error(kernel) < 0.04  # the shot noise of a stack alone misplaces 3 %
    assert said in " ".join(notes)


@pytest.mark.parametrize(
    "kernel",
    [spot((17, 17), 2), spot((7, 7), 2), np.ones((9, 9)), np.eye(9), np.ones((1, 8)), [[1, 2, 5]]],
)
def test_a_clean_kernel_stays_as_it_is(kernel):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        (prepared,), notes = prepare_kernels(np.asarray(kernel)[None])
        assert_allclose(prepared, as_kernel(kernel)[0])
    assert not notes


def test_a_shaken_camera_keeps_its_origin(data):
    for path in sorted(data.glob("blur/levin*.npy")):
        kernel = np.load(path)
        image = np.random.default_rng(0).random((32, 32))
        now, then = (ndimage.convolve(image, x) for x in (prepare_psf(kernel), kernel))
        assert_allclose(now, then / kernel.sum(), atol=1e-3)


def test_rings_that_no_pixel_shows_keep_their_light():
    true = lens((41, 41), (0, 0))
    kernel = prepare_psf(recorded(true, 1000))
    cores = [x[spot(x.shape, 3) > 0.3].sum() / x.sum() for x in (kernel, true)]
    assert cores[0] == pytest.approx(cores[1], abs=0.04)


def test_each_channel_has_a_bead_of_its_own():
    beads = np.stack([recorded(spot((33, 33), 1.2, 3)), recorded(spot((33, 33), 2, -2))], -1)
    kernels = prepare_psf(torch.from_numpy(beads.astype(np.float32)), channel_axis=-1)
    assert max(error(kernels[0].numpy(), 1.2), error(kernels[1].numpy())) < 0.03


@pytest.mark.parametrize(
    ("bead", "options", "message"),
    [
        (recorded(np.zeros((25, 25))), {}, "only noise"),
        (np.random.default_rng(0).normal(size=(9, 25, 25)), {}, "only noise"),
        (recorded(spot((33, 33), 2, (0, 4)) + spot((33, 33), 2, (0, -4))), {}, "touch"),
        (recorded(ndimage.zoom(np.indices((3, 3)).sum(0) % 3, 16, order=0)), {}, "a picture"),
        (spot((9, 9), 1), {"pixel_size": 0.1}, "both pixel_size and to"),
        (spot((9, 9), 1), {"pixel_size": 0.1, "to": 100}, "units"),
        (np.full((9, 9), np.nan), {}, "NaN"),
    ],
)
def test_what_is_no_bead_is_refused(bead, options, message):
    with pytest.raises(ValueError, match=message):
        prepare_psf(bead, **options)


@pytest.mark.parametrize(
    ("bead", "message"),
    [
        (recorded(FIELD), "4 beads"),
        (recorded(spot((25, 25), 2), 300), "dim"),
        (recorded(spot((25, 25), 2)).clip(0, 1500), "saturated"),
    ],
)
def test_a_doubtful_bead_is_warned_of(bead, message):
    with pytest.warns(UserWarning, match=message):
        prepare_psf(bead)


@pytest.mark.parametrize(
    "bead",
    [recorded(spot((25, 25), 2)), spot((25, 25), 2, (4, -2)), np.fft.ifftshift(spot((25, 25), 2))],
)
def test_a_raw_bead_is_used_as_given_with_one_warning(bead):
    with pytest.warns(UserWarning, match="prepare_psf") as caught:
        kernel = as_kernel(dms.SLPAM(1, 1, blur=bead).options.blur)
    assert len(caught) == 1
    assert_allclose(kernel[0], bead / bead.sum())


def test_a_tuple_is_a_width_along_each_axis_in_its_own_pixels():
    kernel = as_kernel((2.5, 0, 1), as_lattice((3, 1, 1)))[0].numpy()
    point = np.zeros(kernel.shape)
    point[10, 0, 4] = 1
    assert_allclose(kernel, ndimage.gaussian_filter(point, (2.5, 0, 1), mode="constant"))
    assert_array_equal(as_kernel(((1, 3),)), [[[0.25, 0.75]]])
    with pytest.raises(ValueError, match="has 2 axes"):
        as_kernel((2, 1, 1))
