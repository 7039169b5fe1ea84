import numpy as np
import pytest
import torch
from skimage.measure import label, regionprops

import dms_torch as dms
from dms_torch.model.differences import differences
from dms_torch.pipeline.regions import regions
from experiments.regions import adjusted_rand_index, noisy_cells


def solution(image, threshold=0.2):
    """A result for this ``(H, W)`` image, with a contour at each jump above the threshold."""
    edges = (2 * differences(image[None]).abs() > threshold).float()
    return dms.UnrolledSolution(image[None], edges, edges.amax(0))


def test_the_index_is_that_of_a_worked_example():
    assert adjusted_rand_index(np.array([0, 0, 1, 2]), np.array([0, 0, 1, 1])) == pytest.approx(
        4 / 7
    )


@pytest.mark.parametrize(
    ("shape", "count", "model"),
    [((128, 128), 12, "dms"), ((128, 128), 12, "unrolled"), ((48, 48, 48), 9, "dms")],
)
def test_it_finds_the_cells(shape, count, model):
    noisy, truth = noisy_cells(shape, count, seed=200)
    labels = regions(dms.denoise(noisy, model=model, spacing=[1] * len(shape))).numpy()
    assert [cell.label for cell in regionprops(labels)] == list(range(1, count + 1))
    assert adjusted_rand_index(labels, truth) >= 0.98
    assert (label(labels, connectivity=1) == labels).all()  # connected, and in order


def test_a_gap_is_closed_where_the_step_is():
    image = (torch.arange(32) >= 20).float().expand(32, 32)
    out = solution(image)
    out.edges[..., 10:18, :] = 0
    assert torch.equal(regions(out), image.int() + 1)


def test_a_thin_line_is_a_region_and_a_speck_is_not():
    image = torch.zeros(32, 32)
    image[5, 4:28], image[20:22, 20:22] = 1, 1
    assert torch.bincount(regions(solution(image)).flatten()).tolist() == [0, 1000, 24]
    assert regions(solution(image), min_size=4).max() == 3


def test_a_soft_edge_leaves_no_ring_and_shading_no_border():
    radius = torch.hypot(*torch.meshgrid(*[torch.arange(64) - 31.5] * 2, indexing="ij"))
    labels = regions(solution(torch.sigmoid((20 - radius) / 1.5) + radius / 200, 0.05))
    assert labels.max() == 2
    assert ((labels == 2) != (radius < 20)).sum() < 40
    assert regions(solution(torch.zeros(9, 1))).unique().tolist() == [1]


@pytest.mark.parametrize("model", ["dms", "unrolled"])
def test_every_arrangement_gives_the_same_labels(model):
    frames = dms.losange((40, 48)).image + 0.03 * torch.randn(3, 3, 40, 48)
    plan = dms.fit(frames, 0.03, model=model, shared_edges=model != "dms")
    labels = regions(plan(frames))
    assert labels.shape == (3, 40, 48)
    assert labels.amax((1, 2)).tolist() == [2, 2, 2]
    plan.channel_axis = -1
    assert torch.equal(regions(plan(frames.movedim(1, -1))), labels)
    assert torch.equal(regions(plan(frames[1].movedim(0, -1))), labels[1])


def test_contours_alone_are_refused():
    out = solution(torch.eye(8))
    with pytest.raises(TypeError, match="whole result"):
        regions(out.contours)
    with pytest.raises(ValueError, match="min_size"):
        regions(out, min_size=0)
