"""What users stored with each release opens whole, and gives what it gave then."""

import dataclasses
import json
import pickle
import pickletools
import sys
import tarfile
import typing
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import dms_torch as dms
from tests.scenes import python

RELEASES = sorted(Path(__file__).parent.glob("*.tar.xz"))


@pytest.fixture(autouse=True)
def _arrays_of_numpy_2(monkeypatch):
    """NumPy itself reads them only from 1.26.1 on."""
    if np.__version__ == "1.26.0":
        for name in ("", ".multiarray", ".numeric"):
            monkeypatch.setitem(sys.modules, f"numpy._core{name}", sys.modules[f"numpy.core{name}"])


def load(path):
    return torch.load(path, weights_only=False)


def assert_as_then(now, then, name):
    assert_close(now, then, atol=2e-3 * float(then.max() - then.min()), rtol=0, msg=name)


@pytest.fixture(scope="module", params=RELEASES, ids=lambda path: path.name[:7])
def folder(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("release")
    with tarfile.open(request.param) as archive:
        for member in archive:
            (folder / member.name).write_bytes(archive.extractfile(member).read())
    return folder


def test_modules_saved_whole_run_and_can_be_saved_again(folder):
    for name, (data, then) in load(folder / "results.pt").items():
        module = load(folder / f"{name}.pt")
        module.load_state_dict(module.state_dict())
        torch.save(module, "again.pt")
        again = [load("again.pt")]
        if isinstance(module, dms.Plan):
            module.save("again.safetensors")
            again.append(dms.Plan.load("again.safetensors"))
        for each in (module, *again):
            with torch.no_grad():
                now = each(data, 0.05) if name == "Denoiser" else each(data).image
            assert_as_then(now, then, f"{name}: {each}")


def test_results_saved_whole_have_every_field_and_are_usable(folder):
    values = load(folder / "values.pt")
    for name, value in values.items():
        assert type(value) is getattr(dms, name)
        assert repr(value)
        if dataclasses.is_dataclass(value):
            dataclasses.replace(value)
    out, (noisy, _) = values["Denoised"], load(folder / "results.pt")["plan"]
    assert out.noise.sigma == pytest.approx(float(out.sigma))
    assert_as_then(out.solver(noisy).image, out.image, "Denoised")
    dms.write_image("again.png", values["Picture"].pixels, like=values["Picture"])
    assert dms.regions(out).max() > 1
    assert values["SugarOptimizer"].tune(noisy, 0.05).beta > 0


@pytest.mark.parametrize("folder", RELEASES[1:], indirect=True, ids=lambda path: path.name[:7])
def test_plans_states_and_noise_models_open(folder):
    results, paths = load(folder / "results.pt"), sorted(folder.glob("*.safetensors"))
    assert len(paths) == 5
    for path in paths:
        (data, then), plan = results[path.stem], dms.Plan.load(path)
        assert_as_then(plan(data).image, then, path.name)
        plan.load_state_dict(torch.load(path.with_suffix(".state")))
        assert_as_then(plan(data).image, then, f"the state of {path.stem}")
    noise = dms.NoiseModel.from_dict(json.loads((folder / "noise.json").read_text()))
    assert noise == load(folder / "values.pt")["NoiseModel"]


def test_a_moved_module_is_found_before_the_package_is_imported():
    run = python("-c", "import pickle; pickle.loads(b'cdms_torch.data.picture\\nPicture\\n.')")
    assert run.returncode == 0, run.stderr


def test_pickles_name_no_module_that_could_move():
    noisy = dms.cells((32, 32), 3).image + 0.05 * torch.randn(6, 1, 32, 32)
    instrument = dms.Microscope(correlation="optics", outliers=1e-2)
    real = dms.simulate_noise(dms.cells((96, 96)).image[None], instrument, seed=0)[0]
    objects = [dms.denoise(real, model=model) for model in ("dms", "unrolled")]
    objects += [dms.segment(noisy[:2]), dms.SugarOptimizer(), dms.DMSLayer(1, 1), dms.Denoiser()]
    objects += [x for name in dms.__all__ if isinstance(x := getattr(dms, name), type)]
    stream = pickle.dumps(objects, protocol=2)
    named = [text for code, text, _ in pickletools.genops(stream) if code.name == "GLOBAL"]
    assert {x for x in named if x.startswith("dms_torch.") and ".stored " not in x} == set()
    assert list(map(type, pickle.loads(stream))) == list(map(type, objects))
    assert typing.get_type_hints(dms.Solution)["image"] is torch.Tensor
    assert typing.get_type_hints(dms.Denoised)["solver"] is dms.Plan
