import pytest
import torch
from torch.nn.functional import pad

from dms_torch.learning.padding import mirror_to_multiple, repeat_border


@pytest.mark.parametrize(("before", "below", "right"), [(1, 1, 1), (0, 5, 0), (0, 0, 3)])
def test_a_repeated_border_is_torchs_and_keeps_the_layout(before, below, right):
    images = torch.rand(2, 3, 4, 5).contiguous(memory_format=torch.channels_last)
    padded = repeat_border(images, before, below, right)
    assert torch.equal(padded, pad(images, (before, right, before, below), "replicate"))
    assert padded.is_contiguous(memory_format=torch.channels_last)


@pytest.mark.parametrize(
    ("shape", "padding", "mode"),
    [((5, 7), (0, 1, 0, 3), "reflect"), ((1, 2), (0, 2, 0, 3), "replicate")],
)
def test_an_image_is_mirrored_unless_it_is_too_small(shape, padding, mode):
    images = torch.rand(2, 3, *shape)
    assert torch.equal(mirror_to_multiple(images, 4), pad(images, padding, mode))
