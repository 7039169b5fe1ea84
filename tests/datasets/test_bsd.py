import io
import tarfile
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import pytest
import torch
from torchvision.transforms import v2

import dms_torch as dms
from tests.datasets.miniature import write_miniature_bsd


@pytest.fixture
def mirror(tmp_path, monkeypatch):
    """A server on loopback. ``/cut`` stops early, and ``/short`` also understates its length."""
    write_miniature_bsd(tmp_path / "source")
    packed = io.BytesIO()
    with tarfile.open(fileobj=packed, mode="w:gz") as archive:
        archive.add(tmp_path / "source/BSDS500", "BSR/BSDS500")
        archive.add(tmp_path / "source/BSD68/test0.png", "BSR/BSDS500/../../escaped.png")
    whole = packed.getvalue()

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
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
    with pytest.raises(FileNotFoundError, match=r"fetch https://.* at nowhere/BSDS500"):
        dms.BSD("nowhere")


def test_a_download(mirror):
    assert len(dms.BSD("root", download=True, url=f"{mirror}/whole")) == 3
    assert not list(Path().rglob("escaped.png"))
    assert len(dms.BSD("root", download=True, url=f"{mirror}/cut")) == 3  # not fetched again


@pytest.mark.parametrize("path", ["cut", "short"])
def test_a_truncated_download_leaves_nothing(mirror, path):
    with pytest.raises(OSError, match="cut short"):
        dms.BSD("root", download=True, url=f"{mirror}/{path}")
    assert not list(Path("root").iterdir())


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
