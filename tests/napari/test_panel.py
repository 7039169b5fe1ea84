import subprocess
import sys
import threading
from concurrent.futures import CancelledError

import numpy as np
import pytest
import torch

import dms_torch as dms
from dms_torch.cli import main
from dms_torch.progress import watching


def noisy(shape=(96, 96), count=5):
    clean = dms.cells(shape, count).image[0]
    return (clean + 0.05 * torch.randn(shape)).numpy(), clean.numpy()


def error(layer, clean):
    return np.sqrt(np.mean((np.asarray(layer.data) - clean) ** 2))


class Watched:
    """A lazy array that notes its reads, and holds up those of other threads while it is shut."""

    def __init__(self, values):
        self.values, self.shape, self.dtype = values, values.shape, values.dtype
        self.ndim, self.size = values.ndim, values.size
        self.reads, self.reached, self.open = [], threading.Event(), threading.Event()
        self.open.set()

    def __getitem__(self, where):
        if threading.current_thread() is not threading.main_thread():
            self.reached.set()
            self.open.wait(300)
        self.reads.append(self.values[where].size)
        return self.values[where]


def test_one_button_denoises_a_grey_layer_in_place(user):
    values, _ = noisy()
    look = {"colormap": "magma", "contrast_limits": [0.1, 0.8], "gamma": 0.7}
    source = user.viewer.add_image(
        values, name="a", scale=(2, 3), translate=(5, 7), rotate=20, **look
    )
    for box in user.panel.extras.values():
        box.setChecked(True)
    user.press("denoise")
    _, image, removed, regions, contours = user.viewer.layers
    out = dms.denoise(values)
    np.testing.assert_allclose(image.data, out.image, atol=1e-5)
    np.testing.assert_allclose(image.data + removed.data, values, atol=1e-6)
    assert (contours.data == out.contours[0].numpy()).all()
    assert (regions.data.max(), type(contours).__name__) == (5, "Labels")
    assert (image.colormap.name, image.contrast_limits, image.gamma) == tuple(look.values())
    for layer in (image, removed, regions, contours):
        assert layer.data_to_world((9, 4)) == pytest.approx(source.data_to_world((9, 4)))
    words, evidence = user.panel.words.text().splitlines()
    assert (words, bool(evidence)) == (str(out.noise), True)
    assert not user.panel.plot.pixmap().isNull()
    assert user.panel.image.layer is source
    drawn = user.viewer.screenshot(flash=False)[..., :3]
    assert (drawn == (255, 149, 0)).all(-1).any()


def test_the_network_denoises_an_rgb_layer(user):
    clean = 50 + 150 * np.stack([noisy((64, 80), count)[1] for count in (3, 4, 5)], axis=-1)
    user.viewer.add_image((clean + 10 * torch.randn(clean.shape).numpy()).astype("u1"), rgb=True)
    user.panel.model.setCurrentIndex(1)
    user.panel.extras["removed"].setChecked(True)
    user.press("denoise")
    _, image, removed, contours = user.viewer.layers
    assert (image.rgb, removed.rgb, image.data.dtype, contours.data.shape) == (
        True,
        True,
        "u1",
        (64, 80),
    )
    assert error(image, clean) < 5
    assert not user.panel.beta.isEnabled()


def test_a_z_stack_is_denoised_with_the_layers_spacing(user):
    values, clean = noisy((12, 48, 48))
    user.viewer.add_image(np.stack([values, values]), scale=(1, 1.0, 0.5, 0.5))
    user.panel.axes.setCurrentIndex(1)
    user.press("denoise")
    assert user.panel.fitted.plans[0].spacing == (2, 1, 1)
    assert error(user.viewer.layers[1], clean) < 0.025


def test_a_button_finds_and_measures_the_objects(user):
    centres = np.reshape(np.mgrid[16:96:32, 16:96:32], (2, 9, 1, 1))
    discs = (np.hypot(*(np.indices((96, 96))[:, None] - centres)) < 9).any(0)
    user.viewer.add_image(discs + 0.2 * torch.randn(96, 96).numpy(), scale=(2, 2))
    user.panel.extras["removed"].setChecked(True)
    user.press("segment")
    *_, removed, objects = user.viewer.layers
    assert removed.data.std() == pytest.approx(0.2, rel=0.15)
    assert (objects.data.max(), "9 object(s)" in user.notes[-1].message) == (9, True)
    assert objects.features["area"].mean() == pytest.approx(4 * discs.sum() / 9, rel=0.05)


def test_a_movie_is_denoised_within_a_mask(user):
    clean = noisy((32, 32), 3)[1]
    values = clean + 0.1 * torch.randn(16, 32, 32).numpy()
    user.viewer.add_image(values)
    user.panel.mask_layer.layer = user.viewer.add_labels(
        np.pad(np.ones((24, 32), "u1"), ((0, 8), (0, 0)))
    )
    user.panel.marks.setCurrentText("is where to work")
    user.panel.axes.setCurrentIndex(2)
    user.press("denoise")
    image = user.viewer.layers[2].data
    assert user.panel.fitted.plans[0].time_halo
    assert np.std((image - clean)[:, :24]) < 0.03
    assert (image == values)[:, 24:].all()


def test_a_dask_layer_stays_lazy(user, monkeypatch):
    import dask.array as da

    monkeypatch.setattr("dms_torch.pipeline.sampling.MAX_SAMPLE_PIXELS", 2**15)
    values, clean = noisy()
    stored = Watched(np.broadcast_to(values, (12, 20, 96, 96)))
    user.viewer.add_image(da.from_array(stored, (1, 1, 96, 96), name=False), contrast_limits=(0, 1))
    user.panel.extras["removed"].setChecked(True)
    user.press("denoise")
    assert [isinstance(layer.data, da.Array) for layer in user.viewer.layers] == [True] * 4
    assert sum(stored.reads) < stored.size / 4
    assert np.std(np.asarray(user.viewer.layers[1].data[11, 7]) - clean) < 0.02


def test_a_multiscale_layer_stays_multiscale_and_takes_a_mask(user):
    values, clean = noisy((192, 192))
    holes = np.zeros(values.shape, "u1")
    holes[40:44, 40:44], values[40:44, 40:44] = 1, 9
    user.viewer.add_image([values, values.reshape(96, 2, 96, 2).mean((1, 3))], multiscale=True)
    user.panel.mask_layer.layer = user.viewer.add_labels(holes)
    user.panel.marks.setCurrentText("is to be filled")
    user.press("denoise")
    *_, image, contours = user.viewer.layers
    assert contours.multiscale
    assert not isinstance(image.data[0], np.ndarray)
    assert np.std(np.asarray(image.data[0]) - clean) < 0.02
    assert np.asarray(image.data[1]).max() < 1.2
    user.panel.lam.setValue(4)
    user.wait()
    assert user.viewer.layers["denoised (preview)"].data.max() < 1.2
    user.press("segment")
    assert "need a whole frame" in user.errors()[0]


@pytest.mark.parametrize("as_layer", [False, True])
def test_a_blur_is_a_width_or_a_layer(user, as_layer):
    from scipy.ndimage import gaussian_filter

    _, clean = noisy((48, 48))
    blurred = user.viewer.add_image(
        gaussian_filter(clean, 1.5) + 0.005 * torch.randn(48, 48).numpy()
    )
    if as_layer:
        user.panel.blur_layer.layer = user.viewer.add_image(
            gaussian_filter(np.pad([[1.0]], 6), 1.5)
        )
    else:
        user.panel.blur_width.setValue(1.5)
    user.press("denoise")
    assert error(user.viewer.layers[-2], clean) < 0.85 * error(blurred, clean)


def test_the_sliders_preview_the_view_and_the_command_applies_their_plan(user):
    values, _ = noisy((160, 160))
    source = user.viewer.add_image(values, scale=(2, 2), translate=(30, -10))
    user.press("denoise")
    user.viewer.camera.zoom *= 4
    user.viewer.screenshot(flash=False)
    user.panel.beta.setValue(-12)
    user.panel.lam.setValue(-4)
    user.wait()
    preview = user.viewer.layers["denoised (preview)"]
    top, left = np.round(source.world_to_data(preview.data_to_world((0, 0)))).astype(int)
    part = np.s_[top : top + preview.data.shape[0], left : left + preview.data.shape[1]]
    assert 0 < preview.data.size < values.size / 4
    assert top < 80 < part[0].stop
    expected = dms.fit(values).adjusted(1 / 8, 1 / 2)(values).image.numpy()
    assert abs(expected - user.viewer.layers[1].data).max() > 0.01
    np.testing.assert_allclose(preview.data, expected[part], atol=1e-3)

    user.panel.save("plan.safetensors")
    user.wait()
    np.save("noisy.npy", values)
    assert main(["denoise", "noisy.npy", "-o", "out.npy", "--plan", "plan.safetensors"]) == 0
    np.testing.assert_allclose(np.load("out.npy"), expected, atol=1e-5)
    user.press("apply")
    assert preview not in user.viewer.layers
    user.panel.load("plan.safetensors")
    user.wait()
    user.press("apply")
    for layer in user.viewer.layers[3::2]:
        np.testing.assert_allclose(layer.data, expected, atol=1e-5)
    assert len(user.viewer.layers) == 7


@pytest.mark.parametrize("how", ["cancel", "delete"])
def test_work_stops_midway(user, how):
    stored = Watched(noisy()[0])
    layer = user.viewer.add_image(stored, contrast_limits=(0, 1))
    stored.open.clear()
    stored.reached.clear()
    user.panel.buttons["denoise"].click()
    user.wait_until(lambda: stored.reached.is_set() and "noise" in user.panel.bar.text())
    future = user.panel.runner.task.future
    if how == "cancel":
        user.press("cancel")
    else:
        user.viewer.layers.remove(layer)
        assert "deleted" in user.notes[-1].message
    assert user.panel.buttons["denoise"].isEnabled()
    stored.open.set()
    user.wait_until(future.done)
    assert isinstance(future.exception(), CancelledError)
    assert list(user.viewer.layers) == [layer] * (how == "cancel")


def test_a_cancel_reaches_into_the_search():
    def cancel():
        raise CancelledError

    with watching(cancel), pytest.raises(CancelledError):
        dms.fit(noisy((32, 32))[0], 0.05)


def test_errors_are_notifications_that_name_the_cause(user):
    def refused(cause):
        user.press("denoise")
        [message] = user.errors()
        assert cause in message

    refused("There is no image")
    values, _ = noisy()
    values[3, 3] = np.nan
    user.viewer.add_image(values)
    refused("NaN")
    user.panel.axes.setCurrentIndex(1)
    refused("one slice")
    user.panel.mask_layer.layer = user.viewer.add_labels(np.ones((5, 5), "u1"))
    refused("The mask has shape (5, 5)")
    user.panel.load("absent.safetensors")
    user.wait()
    assert "absent.safetensors" in user.errors()[0]
    assert len(user.viewer.layers) == 2


def test_the_samples_open(user):
    layers = [user.viewer.open_sample("dms-torch", key)[0] for key in ("frame", "stack", "colour")]
    assert [(layer.ndim, layer.rgb) for layer in layers] == [(2, False), (3, False), (2, True)]
    assert dms.estimate_noise(layers[0].data).gain == pytest.approx(8, rel=0.15)


@pytest.mark.usefixtures("window")
def test_importing_the_plugin_does_not_import_torch():
    code = "import sys; from dms_torch.napari import panel, samples; exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
