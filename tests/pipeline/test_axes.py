"""``axes`` and ``within``."""

import re

import pytest
import torch
from torch.testing import assert_close

import dms_torch as dms
from tests.scenes import add_noise, noisy_scene


@pytest.mark.parametrize("axes", ["XYCB", "cybx"])
def test_any_order_gives_the_same_result_in_that_order(axes):
    noisy = noisy_scene(2, 3, 20, 24)
    order = ["BCYX".index(letter) for letter in axes.upper()]
    usual, out = dms.denoise(noisy, 0.05), dms.denoise(noisy.permute(order), 0.05, axes=axes)
    assert_close(out.image, usual.image.permute(order))
    assert_close(out.contours, usual.contours)
    assert_close(out.solver(noisy.permute(order)).image, out.image)


@pytest.mark.parametrize("function", [dms.denoise, dms.fit, dms.estimate_noise])
@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"axes": "YX"}, "2 letters for 3 axes"),
        ({"axes": "YYX"}, "Y is there twice"),
        ({"axes": "QYX"}, "Q is unknown"),
        ({"axes": "TCX"}, "both Y and X"),
        ({"axes": "TYX", "spacing": (2, 1, 1)}, "spacing has 3 numbers"),
        ({"axes": "CYX", "channel_axis": -1}, "channel_axis is -1"),
    ],
)
def test_bad_axes_are_shown_beside_the_shape(function, options, cause):
    shown = re.escape(f'(5, 8, 9) and axes is "{options["axes"]}"')
    with pytest.raises(ValueError, match=f"{shown}.*{cause}"):
        function(torch.rand(5, 8, 9), **options)


@pytest.mark.parametrize("model", ["dms", "unrolled"])
def test_only_what_is_within_is_read_and_changed(model):
    clean, within = dms.ellipses(96).image[0], torch.arange(96).expand(96, 96) < 64
    noisy = add_noise(clean).where(within, add_noise(clean, 2.0))
    noisy[0, -1] = torch.nan
    out = dms.denoise(noisy, within=within, model=model)
    assert float(out.sigma) == pytest.approx(0.05, rel=0.1)
    assert dms.estimate_noise(noisy, within=within).sigma == pytest.approx(0.05, rel=0.1)
    assert (out.image - clean)[within].std() < 0.02
    assert torch.equal(out.image[~within].view(torch.int32), noisy[~within].view(torch.int32))
    assert (out.contours[0][within].any(), out.contours[0][~within].any()) == (True, False)


def test_a_within_that_selects_nothing_is_refused():
    with pytest.raises(ValueError, match="within selects no pixel"):
        dms.denoise(torch.rand(8, 8), within=torch.zeros(8, 8))
