"""Axes, masks and kernels, as a plan meets them again in arrays other than its sample."""

import dask.array as da
import numpy as np
import pytest
import torch
from scipy import ndimage
from torch.testing import assert_close

import dms_torch as dms
from dms_torch.pipeline import sampling
from dms_torch.pipeline.series import Series
from tests.scenes import add_noise, psnr

FRAMES = add_noise(torch.zeros(3, 3, 10, 12), 0.1)
MEASURED = FRAMES > -0.15


@pytest.mark.parametrize("axis", [1, 3])
@pytest.mark.parametrize("batched", [False, True])
def test_a_plan_takes_a_batch_and_its_frames_alike(axis, batched):
    mask = MEASURED[:1].movedim(1, axis)
    frames = FRAMES.movedim(1, axis).where(mask, torch.nan)
    if batched:
        plan = dms.fit(frames, 0.1, channel_axis=np.int64(axis), mask=mask)
    else:
        plan = dms.fit(frames[0], 0.1, channel_axis=axis - 1, mask=mask[0])
    plan.save("plan.safetensors")
    together = plan(frames)
    assert together.contours.shape == (3, 1, 10, 12)
    for each in plan, dms.Plan.load("plan.safetensors"):
        assert_close(each(frames[1]).image, together.image[1])
        assert_close(each.apply(frames).image.compute(), together.image.numpy())


def test_a_small_mask_is_kept_whatever_holds_it():
    noisy, mask = FRAMES[0, 0].where(MEASURED[0, 0], 1e6), MEASURED[0, 0].numpy()
    plan = dms.fit(noisy, 0.1, mask=da.from_array(mask))
    assert plan(noisy).image.max() < 1 and "with mask" in repr(plan)
    for call in plan, plan.apply:
        with pytest.raises(ValueError, match=r"own mask.*plan.mask = None"):
            call(noisy[:8])


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: dms.denoise(FRAMES, mask=MEASURED[:, 0]), ValueError, r"or \(3, 1, 10, 12\) or"),
        (lambda: dms.SLPAM(1, 1, mask=MEASURED[:, 0])(FRAMES), ValueError, "mask has shape"),
        (
            lambda: dms.denoise(FRAMES[0].movedim(0, 2), channel_axis=2, mask=MEASURED[0]),
            ValueError,
            r"\(3, 10, 12\), but noisy has \(10, 12, 3\). Pass \(10, 12, 3\) or \(10, 12\)",
        ),
        (lambda: dms.denoise(FRAMES, channel_axis=True), TypeError, "Pass an axis"),
        (lambda: dms.denoise(FRAMES, dms.NoiseModel(0.1)), TypeError, "noise=model"),
        (lambda: dms.fit(FRAMES, [0.1, 0.2, 0.3]), ValueError, "one plan for all"),
        (lambda: dms.fit([np.ones((4, 4)), np.ones((4, 5))]), ValueError, "noisy.*different"),
        (lambda: dms.fit(FRAMES, 0).apply("big.zarr"), TypeError, "is a path"),
        (lambda: dms.Denoiser("dms")(FRAMES[None]), ValueError, r"go to denoise\(\)"),
        (lambda: dms.fit(FRAMES, 0).adjusted([1, 2]), TypeError, "one number"),
        (lambda: dms.fit(FRAMES, 0, model="unrolled").adjusted(2), ValueError, 'model="dms"'),
    ],
)
def test_an_error_speaks_of_what_was_passed(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_a_warning_points_at_the_caller():
    with pytest.warns(dms.NoiseWarning, match="too large") as caught:
        dms.denoise(FRAMES[:1], 1.0)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    "options",
    [
        {"sigma": 25, "mask": MEASURED[0, 0]},
        {"noise": dms.NoiseModel.poisson_gaussian(2, 1.6, 100)},
    ],
)
def test_the_network_warns_of_noise_in_other_units(options):
    with pytest.warns(dms.NoiseWarning, match="too large"):
        dms.fit(FRAMES[:, :1], model="unrolled", **options)


def test_a_stack_may_be_shallower_than_its_blur():
    clean = torch.zeros(3, 12, 12)
    clean[:, 4:9, 3:8] = 1
    noisy = add_noise(torch.from_numpy(ndimage.gaussian_filter(clean, 1, mode="nearest")), 0.01)
    solver = dms.SLPAM(0.1, 2e-5, blur=1.0, spacing=(1, 1, 1), tol=0, max_iter=10)
    assert psnr(solver(noisy[None, None]).image[0, 0], clean) > psnr(noisy, clean) + 3
    with pytest.raises(ValueError, match="larger than the image"):
        dms.denoise(noisy, blur=np.ones((4, 3, 3)), spacing=(1, 1, 1))


class TestLargeSamples:
    @pytest.fixture(autouse=True)
    def small_blocks(self, monkeypatch):
        monkeypatch.setattr(sampling, "MAX_SAMPLE_PIXELS", 2**9)
        monkeypatch.setitem(sampling.BLOCKS, 2, (16, 16))

    def test_the_far_side_of_each_frame_is_read(self):
        frames = torch.zeros(8, 1, 24, 24)
        frames[..., 18:, 18:] = 1
        assert sampling.sample_of(Series.of(frames, "BCYX")).values.any()

    def test_a_kernel_may_be_larger_than_the_blocks(self):
        noisy = add_noise(torch.zeros(32, 32), 0.1)
        plan = dms.fit(noisy, 0.1, blur=np.ones((1, 19)), model="unrolled")
        assert plan.blur.shape == (1, 1, 19)
        with pytest.raises(ValueError, match=r"larger than the image, \(32, 32\)"):
            dms.fit(noisy, blur=np.ones((1, 33)))

    def test_a_mask_with_no_measured_pixel_is_refused(self):
        with pytest.raises(ValueError, match="no measured pixel"):
            dms.fit(np.ones((32, 32)), mask=np.zeros((32, 32), bool))
