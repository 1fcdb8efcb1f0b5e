import gzip
import hashlib
import struct
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import numpy as np
import pytest

from funemu.data.datasets import download, images
from funemu.data.errors import InputError

PIXELS = np.arange(24, dtype=np.uint8).reshape(4, 2, 3)


def idx(values, code=8):
    return bytes([0, 0, code, values.ndim]) + struct.pack(f">{values.ndim}I", *values.shape) + values.tobytes()


FILES = {
    "train-images-idx3-ubyte": idx(PIXELS),
    "train-labels-idx1-ubyte": idx(np.array([10, 2, 10, 2], np.uint8)),
    "t10k-images-idx3-ubyte": idx(PIXELS[:1]),
    "t10k-labels-idx1-ubyte": idx(np.array([7], np.uint8)),
}
PACKED = {f"{name}.gz": gzip.compress(content, mtime=0) for name, content in FILES.items()}


def write(folder, files):
    folder.mkdir(parents=True, exist_ok=True)
    for name, content in files.items():
        if content is not None:
            (folder / name).write_bytes(content)
    return folder


@pytest.mark.parametrize(
    ("inside", "files"),
    [
        ("", FILES),
        ("", PACKED),
        ("MNIST/raw", FILES | PACKED),
        ("", {name.replace("-idx", ".idx"): content for name, content in FILES.items()}),
        ("gzip", {f"emnist-digits-{name}".replace("t10k", "test"): content for name, content in PACKED.items()}),
    ],
)
def test_idx_folders_as_they_are_published(tmp_path, inside, files):
    write(tmp_path / inside, files)
    assert images.is_idx_folder(tmp_path)
    dataset = images.read_idx_folder(tmp_path)
    assert (dataset.image_shape, dataset.labels) == ((1, 2, 3), ("2", "7", "10"))
    assert dataset.train.features[1].tolist() == [6, 7, 8, 9, 10, 11]
    assert (dataset.train.targets.tolist(), dataset.test.targets.tolist()) == ([2, 0, 2, 0], [1])


def test_other_paths_are_no_idx_folders(tmp_path):
    write(tmp_path, {"train.csv": b"1,2"})
    assert not any(map(images.is_idx_folder, (tmp_path, tmp_path / "train.csv", tmp_path / "missing")))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"train-labels-idx1-ubyte": None}, "lacks train-labels-idx1-ubyte"),
        ({"t10k-images-idx3-ubyte": None}, "lacks t10k-images-idx3-ubyte"),
        ({"train-images-idx3-ubyte": idx(PIXELS)[:-1]}, "idx3-ubyte is damaged: its length"),
        ({"train-images-idx3-ubyte": idx(PIXELS) + b"x"}, "idx3-ubyte is damaged: its length"),
        ({"train-images-idx3-ubyte": gzip.compress(idx(PIXELS))[:-12]}, "damaged or cannot be read"),
        ({"train-images-idx3-ubyte": b"<html>Not found</html>"}, "not an IDX file of grey images"),
        ({"train-images-idx3-ubyte": idx(PIXELS[:3])}, "holds 3 images, but .* 4 labels"),
        ({"train-images-idx3-ubyte": idx(PIXELS[:0])}, "is empty"),
        ({"train-images-idx3-ubyte": idx(np.full((4, 2, 3), np.nan, ">f4"), 13)}, "not finite"),
        ({"train-images-idx3-ubyte": b"\0\0\x08\x03" + struct.pack(">3I", 2**31, 28, 28)}, "more than the limit"),
        ({"t10k-images-idx3-ubyte": idx(PIXELS[:1, :, :2])}, "2×2 pixels, but the training images have 2×3"),
        ({"other-train-images-idx3-ubyte": idx(PIXELS)}, "holds both"),
    ],
)
def test_bad_idx_folders(tmp_path, change, words):
    with pytest.raises(InputError, match=words):
        images.read_idx_folder(write(tmp_path, FILES | change))


@pytest.fixture
def published(tmp_path, monkeypatch):
    """The small files stand for Fashion-MNIST, on a server of this test's own."""
    handler = partial(SimpleHTTPRequestHandler, directory=write(tmp_path / "served", PACKED))
    sums = {
        name: tuple(hashlib.sha256(content).hexdigest() for content in (packed, gzip.decompress(packed)))
        for name, packed in PACKED.items()
    }
    with HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr(images, "URL", f"http://127.0.0.1:{server.server_port}/")
        monkeypatch.setattr(images, "CHECKSUMS", sums)
        monkeypatch.setattr(images, "DEBIAN_FOLDER", tmp_path / "debian")
        monkeypatch.setattr(download, "cache_folder", lambda: tmp_path / "cache")
        yield tmp_path
        server.shutdown()


def test_a_download_is_verified_and_kept(published):
    write(published / "served", {"t10k-labels-idx1-ubyte.gz": b"wrong"})
    with pytest.raises(InputError, match=r"checksum.*dataset-fashion-mnist"):
        images.load_fashion_mnist()
    write(published / "served", PACKED)
    assert len(images.load_fashion_mnist().train) == 4
    write(published / "served", dict.fromkeys(PACKED, b"gone"))
    assert len(images.load_fashion_mnist().train) == 4


def test_the_package_is_verified_by_its_content(published):
    write(published / "debian", {f"{name}.gz": gzip.compress(content, 1, mtime=5) for name, content in FILES.items()})
    assert len(images.load_fashion_mnist().train) == 4
    assert not (published / "cache").exists()
    write(published / "debian", {"train-images-idx3-ubyte.gz": gzip.compress(idx(PIXELS + 1))})
    with pytest.raises(InputError, match="not the published Fashion-MNIST"):
        images.load_fashion_mnist()


@pytest.mark.skipif(not images.DEBIAN_FOLDER.is_dir(), reason="needs Debian's dataset-fashion-mnist")
def test_fashion_mnist_is_as_published_and_small_in_memory():
    dataset = images.load_fashion_mnist()
    assert np.bincount(dataset.train.targets.astype(int)).tolist() == [6000] * 10
    assert (dataset.image_shape, len(dataset.test), dataset.train.features.nbytes) == ((1, 28, 28), 10_000, 47_040_000)
