"""The files in ``released/`` were written by commit 045553a, and must always open."""

import shutil
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file
from torch.testing import assert_close

import dms_torch as dms
from experiments import train

RELEASED = Path(__file__).with_name("released")


@pytest.mark.parametrize("name", ["learned", "differences", "grey"])
def test_weights_give_what_they_gave(name):
    gave, file = load_file(RELEASED / "outputs.safetensors"), RELEASED / f"{name}.safetensors"
    network = dms.UnrolledDMS.pretrained() if name == "grey" else dms.UnrolledDMS.load(file)
    for field, values in network(gave["noisy"], 0.1)._asdict().items():
        assert_close(values, gave[f"{name}.{field}"], atol=1e-4, rtol=0)


def test_a_checkpoint_resumes_to_the_weights_that_it_led_to(capsys):
    for folder in ("images", "run"):
        Path(folder).mkdir()
    gains = torch.tensor([1, 0.8, 0.6]).view(3, 1, 1, 1)
    dms.write_image("images/stack.tif", dms.ellipses(32).image * gains)
    shutil.copy(RELEASED / "checkpoint.safetensors", "run")
    options = "--data images -o run --batch 2 --crop 16 --steps 4 --validate-every 2 --device cpu"
    train.main([*options.split(), "--init", str(RELEASED / "learned.safetensors")])
    assert "step 2" not in capsys.readouterr().out
    ours, theirs = map(load_file, ("run/weights.safetensors", RELEASED / "learned.safetensors"))
    if torch.multinomial(torch.ones(100), 1, generator=torch.Generator().manual_seed(0)) != 58:
        pytest.skip("it resumed, but this torch draws other crops than the release's did")
    assert_close(ours, theirs, atol=3e-6, rtol=0)  # the last two steps move weights by 1e-5


def test_a_subclass_still_gets_its_architecture():
    class Mine(dms.UnrolledDMS):
        pass

    assert Mine(1, 2, operator="differences").restore(torch.rand(1, 1, 8, 8), 0.1).isfinite().all()
