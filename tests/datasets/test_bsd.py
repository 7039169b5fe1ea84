import gzip
import hashlib
import io
import tarfile
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from scipy.io import savemat
from torch.utils.data import DataLoader
from torchvision.transforms import v2

import dms_torch as dms
from dms_torch.datasets import bsd
from tests.datasets.miniature import write_miniature_bsd


def pack(folder):
    packed = io.BytesIO()
    with tarfile.open(fileobj=packed, mode="w") as archive:
        archive.add(folder / "BSDS500", "BSR/BSDS500")
        archive.add(folder / "BSD68/test0.png", "BSR/BSDS500/../../escaped.png")
    return gzip.compress(packed.getvalue(), mtime=0)


@pytest.fixture
def mirror(tmp_path, monkeypatch):
    """A server on loopback. ``/cut`` stops early, and ``/short`` also understates its length."""
    write_miniature_bsd(tmp_path / "source")

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            whole = pack(tmp_path / "source")
            body = {"/whole": whole, "/cut": whole[: len(whole) // 2], "/short": whole[:-4]}[
                self.path
            ]
            self.send_response(200)
            self.send_header("Content-Length", len(body if self.path == "/short" else whole))
            self.end_headers()
            self.wfile.write(body)

    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def test_items_and_transforms(tmp_path):
    write_miniature_bsd(tmp_path)
    image, boundaries = dms.BSD(tmp_path, "test")[0]
    assert (image.shape, image.dtype) == ((3, 40, 48), torch.float32)
    assert boundaries.equal(dms.ellipses((40, 48)).contours.expand(2, -1, -1))
    both = dms.BSD(tmp_path, transforms=v2.RandomCrop(16), grey=True)[1]
    assert [x.shape for x in both] == [(1, 16, 16), (2, 16, 16)]
    bsd68 = dms.BSD(tmp_path, "bsd68", v2.CenterCrop(8))
    assert (len(bsd68), bsd68[0][0].shape) == (3, (1, 8, 8))


def test_missing_data_says_where_to_get_it_and_where_to_put_it():
    with pytest.raises(FileNotFoundError, match=r"fetch https://.* at nowhere.BSDS500"):
        dms.BSD("nowhere")


def test_a_download(mirror):
    with pytest.warns(UserWarning, match="MD5 is.*train has 3 images, not 200"):
        assert len(dms.BSD("root", download=True, url=f"{mirror}/whole")) == 3
    assert not list(Path().rglob("escaped.png"))
    assert len(dms.BSD("root", download=True, url=f"{mirror}/cut")) == 3  # not fetched again


@pytest.mark.parametrize("path", ["cut", "short"])
def test_a_truncated_download_leaves_nothing(mirror, path):
    with pytest.raises(OSError, match="cut short"):
        dms.BSD("root", download=True, url=f"{mirror}/{path}")
    assert not list(Path("root").iterdir())


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        (None, None),
        ("checksum", "MD5 is"),
        ("images/test/1.jpg", "test has 2 images, not 3"),
        ("groundTruth/test/1.mat", "lacks the boundaries of 1.jpg"),
        ("image", "damaged image, 2.jpg"),
    ],
)
def test_the_official_archive_is_checked(mirror, monkeypatch, fault, cause):
    data = Path("source/BSDS500/data")
    if fault == "image":
        (data / "images/train/2.jpg").write_text("<html>")
    elif fault and "/" in fault:
        (data / fault).unlink()
    md5 = hashlib.md5(pack(Path("source")) + b"x" * (fault == "checksum")).hexdigest()
    source = bsd._BSDS500._replace(url=f"{mirror}/whole", counts={"train": 3, "test": 3}, md5=md5)
    monkeypatch.setattr(bsd, "_BSDS500", source)
    monkeypatch.setattr(bsd, "SOURCES", dict.fromkeys(source.counts, source))
    if fault is None:
        assert len(dms.BSD("root", download=True)) == 3
        return
    with pytest.raises(OSError, match=cause):
        dms.BSD("root", download=True)
    assert not list(Path("root").iterdir())


def test_a_default_loader_batches_both_orientations_and_any_number_of_annotators(tmp_path):
    write_miniature_bsd(tmp_path)
    for name in ("BSDS500/data/images/test/1.jpg", "BSD68/test1.png"):
        Image.fromarray(np.array(Image.open(name)).swapaxes(0, 1)).save(name)
    drawings = np.empty((1, 3), object)
    drawings[0] = [{"Boundaries": np.eye(48, 40, k, np.uint8)} for k in range(3)]
    savemat("BSDS500/data/groundTruth/test/1.mat", {"groundTruth": drawings})
    dataset = dms.BSD(tmp_path, "test")
    assert [x.shape for x in dataset[1]] == [(3, 48, 40), (3, 48, 40)]

    images, boundaries = next(iter(DataLoader(dataset, batch_size=3)))
    assert images[0].equal(dataset[0][0])
    assert images[1].equal(dataset[1][0].mT)
    assert boundaries[1].equal(dataset[1][1].mT)
    assert boundaries.flatten(2).any(2).sum(1).tolist() == [2, 3, 2]
    assert [x.shape[2] for x, _ in DataLoader(dataset)] == [40, 48, 40]
    batch = next(iter(DataLoader(dms.BSD(tmp_path, "bsd68"), batch_size=3)))
    assert [x.shape for x in batch] == [(3, 1, 40, 48), (3, 0, 40, 48)]


def test_the_real_data(data):
    assert [len(dms.BSD(data, x)) for x in ("train", "test", "bsd68", "cbsd68")] == [
        200,
        200,
        68,
        68,
    ]
    image, boundaries = dms.BSD(data)[0]
    assert boundaries.shape[1:] == image.shape[1:]
    assert 0.005 < boundaries.float().mean() < 0.05
