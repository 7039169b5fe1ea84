from pathlib import Path

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import dms_torch as dms
from dms_torch.learning.storage import save_tensors
from tests.scenes import add_noise, photograph, psnr, python

CLEAN = photograph(64)
both_models = pytest.mark.parametrize("model", ["dms", "unrolled"])


@pytest.fixture(scope="module")
def released():
    """Inputs, states and results, written by the first release."""
    return torch.load(Path(__file__).with_name("released") / "states-v1.pt")


@both_models
def test_denoise_is_fit_then_apply(model):
    noisy = add_noise(CLEAN[0, 0])
    assert torch.equal(
        dms.fit(noisy, model=model)(noisy).image, dms.denoise(noisy, model=model).image
    )


@both_models
def test_one_plan_serves_all_frames_alike(model):
    frames = add_noise(CLEAN.expand(5, 1, -1, -1))
    plan = dms.fit(frames, model=model)
    assert plan.noise.sigma == pytest.approx(0.05, rel=0.1)
    assert psnr(plan(frames).image, CLEAN) > psnr(frames, CLEAN) + 2.5
    assert_close(plan(frames).image[3], plan(frames[3]).image)


def test_a_saved_plan_gives_the_same_bytes_in_another_process():
    noisy = np.random.default_rng(0).poisson(30 * CLEAN[0].expand(3, -1, -1).permute(1, 2, 0))
    np.save("noisy.npy", noisy)
    plans = {x: dms.fit(noisy, model=x, channel_axis=-1) for x in ("dms", "unrolled")}
    for model, plan in plans.items():
        plan.save(f"{model}.plan")
    script = """
import numpy as np, dms_torch as dms
for model in ("dms", "unrolled"):
    np.save(model, dms.Plan.load(f"{model}.plan")(np.load("noisy.npy")).image)
"""
    run = python("-c", script)
    assert run.returncode == 0, run.stderr
    for model, plan in plans.items():
        assert np.load(f"{model}.npy").tobytes() == plan(noisy).image.numpy().tobytes()
        assert dms.Plan.load(f"{model}.plan").noise == plan.noise


@pytest.mark.parametrize(
    ("write", "cause"),
    [
        (lambda: Path("x").write_text("no plan"), "damaged"),
        (lambda: dms.UnrolledDMS(stages=1).save("x"), "not plan"),
        (lambda: save_tensors("x", {"a": torch.ones(1)}, "plan", 99, {}), "Upgrade"),
        (
            lambda: save_tensors("x", {"a": torch.ones(1)}, "plan", 1, {"model": "dms"}),
            "damaged plan",
        ),
    ],
)
def test_a_file_that_is_no_plan_is_refused(write, cause):
    write()
    with pytest.raises(ValueError, match=cause):
        dms.Plan.load("x")


@both_models
def test_a_released_state_opens_in_any_plan(released, model):
    state, expected = released[model]
    if model == "unrolled":  # its other tensors were the shipped weights
        weights = dms.Denoiser().model.state_dict(prefix="networks.")
        state = state | {key: weights[key] for key in released["network keys"] if key != "sigma"}
    plan = dms.denoise(torch.poisson(20 * CLEAN), model=model).solver
    plan.load_state_dict(state)
    assert_close(plan(released["noisy"]).image, expected, atol=2e-3, rtol=0)


@pytest.mark.parametrize("name", ["SLPAM", "DifferentiatedSLPAM", "DMSLayer"])
def test_a_released_solvers_state_opens(released, name):
    state, expected = released["modules"][name]
    module = getattr(dms, name)(1.0, 1.0)
    module.load_state_dict(state)
    assert_close(module(released["small"]).image, expected)


def test_the_papers_preset_gives_the_released_result(released):
    out = dms.denoise(released["noisy"], preset="paper")
    assert_close(out.image, released["paper"], atol=2e-3, rtol=0)
