"""The Python examples and the commands of the manual all run."""

import re
import shlex
from pathlib import Path

import pytest

import dms_torch as dms
from dms_torch.cli import main
from dms_torch.io.overlay import to_bytes
from tests.datasets.miniature import write_miniature_bsd
from tests.scenes import ROOT, add_noise, photograph

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.fixture
def _files_that_the_examples_name():
    Path("scans").mkdir()
    write_miniature_bsd(Path("data"))
    images = dict.fromkeys(("noisy.png", "photo.jpg", "nuclei.tif"), 1)
    for name, frames in (images | {"scans/a.tif": 2, "stack.tif": 3}).items():
        dms.write_image(name, to_bytes(add_noise(photograph(40).repeat(frames, 1, 1, 1)).numpy()))


@pytest.mark.usefixtures("_files_that_the_examples_name")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_run_and_the_links_lead_somewhere(page):
    names = {}
    for code in blocks(page, "python"):
        if "import deepinv" in code:
            pytest.importorskip("deepinv")
        exec(compile(code, str(page), "exec"), names)
    for line in "".join(blocks(page, "sh")).splitlines():
        if line.startswith(("dms-torch denoise", "dms-torch segment", "dms-torch noise")):
            assert main(shlex.split(line, comments=True)[1:]) == 0, line
    for target in re.findall(r"\]\((?!https:)([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target
