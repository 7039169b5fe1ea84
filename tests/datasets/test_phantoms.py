import pytest

import dms_torch as dms
from dms_torch.model.differences import contours_of, differences


@pytest.mark.parametrize("phantom", [dms.ellipses, dms.losange])
@pytest.mark.parametrize("size", [(64, 64), (97, 200)])
def test_the_contours_are_where_the_image_jumps(phantom, size):
    image, contours = phantom(size)
    assert image.shape == (1, *size)
    assert 0 <= image.min() < image.max() <= 1
    assert contours.equal(contours_of((differences(image).abs() > 0.02).float()))
    assert len(image.unique()) > 50


def test_a_bad_size_is_refused():
    with pytest.raises(ValueError, match="size"):
        dms.ellipses(0)
