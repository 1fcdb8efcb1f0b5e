import hashlib
import http.server
import math
import socket
import threading
import zipfile

import numpy as np
import pytest

from funemu.data import limits
from funemu.data.datasets import blogfeedback, download
from funemu.data.errors import InputError
from funemu.data.federation import federate
from funemu.data.sources import load_dataset


def line(blog, post, comments):
    return ",".join(map(str, [blog] * 50 + [post] * 230 + [comments])) + "\r\n"


FILES = {
    "blogData_test-2.csv": line(1, 5, 0),
    "blogData_test-1.csv": line(1, 4, 1),
    "blogData_train.csv": line(9, 1, 0) + line(8, 2, 3) + line(9, 3, 7),
}


def pack(path, files=FILES, prefix=""):
    with zipfile.ZipFile(path, "w") as archive:
        for name, text in files.items():
            archive.writestr(prefix + name, text)
    return path


def assert_small_copy(dataset):
    assert dataset.name == "BlogFeedback"
    assert dataset.train.targets == pytest.approx([0, math.log(4), math.log(8)])
    assert dataset.blogs.tolist() == [0, 1, 0]
    assert dataset.test.features[:, -1].tolist() == [4, 5]
    assert "3 training and 2 test rows" in dataset.notes[0]


@pytest.mark.parametrize("prefix", ["", "blogfeedback/"])
def test_zip_and_folder(tmp_path, prefix):
    path = pack(tmp_path / "b.ZIP", prefix=prefix)
    with zipfile.ZipFile(path) as archive:
        archive.extractall(tmp_path / "unpacked")
    assert_small_copy(load_dataset(str(path)))
    assert_small_copy(load_dataset(str(tmp_path / "unpacked")))


@pytest.mark.parametrize("block", [1, 700, 10_000])
@pytest.mark.parametrize("end", ["\r", "\n\n", " \r\n \t\r\n"])
def test_a_copy_that_an_editor_saved_again(tmp_path, monkeypatch, end, block):
    monkeypatch.setattr(blogfeedback, "_BLOCK_BYTES", block)
    files = {name: "\ufeff" + text.replace("\r\n", end).replace(",", ", ") for name, text in FILES.items()}
    assert_small_copy(load_dataset(str(pack(tmp_path / "b.zip", files))))


def test_the_variable_is_used_and_never_falls_back(tmp_path, monkeypatch):
    monkeypatch.delattr(download, "fetch")
    monkeypatch.setenv("FUNEMU_BLOGFEEDBACK", str(pack(tmp_path / "b.zip")))
    assert_small_copy(load_dataset("BlogFeedback"))
    monkeypatch.setenv("FUNEMU_BLOGFEEDBACK", str(tmp_path / "gone.zip"))
    with pytest.raises(InputError, match=r"FUNEMU_BLOGFEEDBACK: .*gone.zip does not exist"):
        load_dataset("blogfeedback")
    monkeypatch.setenv("FUNEMU_BLOGFEEDBACK", "")
    with pytest.raises(InputError, match="FUNEMU_BLOGFEEDBACK is set but empty"):
        load_dataset("blogfeedback")


@pytest.mark.parametrize("key", ["target", "user_column", "test"])
def test_table_options_are_refused(tmp_path, key):
    with pytest.raises(InputError, match=f"data.{key} is for tables"):
        load_dataset(str(pack(tmp_path / "b.zip")), **{key: "x"})


@pytest.mark.parametrize(
    ("train", "words"),
    [
        ("", "no data rows"),
        (line(1, 1, 1) + "\n1,2\n", "blogData_train.csv, row 3: the row has 2 cells instead of 281"),
        (line(1, "x", 1), "row 1, column 51: 'x'"),
        (line("nan", 1, 1), "row 1, column 1: 'nan'"),
        (line(1, 1, -1), "row 1, column 281: '-1'"),
    ],
    ids=["empty", "short", "text", "nan", "negative"],
)
def test_damaged_member(tmp_path, train, words):
    with pytest.raises(InputError, match=words):
        load_dataset(str(pack(tmp_path / "b.zip", {"blogData_train.csv": train})))


def test_damaged_or_foreign_zip(tmp_path):
    path = pack(tmp_path / "b.zip")
    whole = path.read_bytes()
    for content, words in ((whole[:-99], "damaged or not a zip"), (whole.replace(b"9,9", b"9,8", 1), "damaged .*CRC")):
        path.write_bytes(content)
        with pytest.raises(InputError, match=words):
            load_dataset(str(path))
    with pytest.raises(InputError, match="holds no blogData_train"):
        blogfeedback.read_blogfeedback(pack(path, {"other.csv": "1,2"}))


def test_declared_size_is_limited(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_UNPACKED_BYTES", 1000)
    with pytest.raises(InputError, match="limit of 1,000"):
        load_dataset(str(pack(tmp_path / "b.zip")))


@pytest.fixture
def server(tmp_path, monkeypatch):
    """A loopback server of a small archive, standing in for the publisher."""
    content = pack(tmp_path / "served.zip").read_bytes()
    requests = []

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            requests.append(self.path)
            self.send_response(200 if self.path == "/b.zip" else 404)
            self.end_headers()
            self.wfile.write(content)

        def log_message(self, *arguments):
            pass

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as listener:
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.delenv("FUNEMU_BLOGFEEDBACK", raising=False)
        monkeypatch.setattr(blogfeedback, "URL", f"http://127.0.0.1:{listener.server_port}/b.zip")
        monkeypatch.setattr(blogfeedback, "SHA256", hashlib.sha256(content).hexdigest())
        monkeypatch.setattr(download, "_PAUSES_S", (0, 0), raising=False)
        monkeypatch.setattr(download, "cache_folder", lambda: tmp_path / "cache")
        threading.Thread(target=listener.serve_forever, args=(0.01,), daemon=True).start()
        yield requests
        listener.shutdown()


def test_downloads_once_in_silence_and_mends_the_cache(server, tmp_path, capfd):
    assert_small_copy(load_dataset("blogfeedback"))
    assert_small_copy(load_dataset("blogfeedback"))
    assert len(server) == 1
    (tmp_path / "cache" / "b.zip").write_bytes(b"spoilt")
    assert_small_copy(load_dataset("blogfeedback"))
    assert len(server) == 2
    assert capfd.readouterr() == ("", "")


def test_wrong_checksum_leaves_nothing(server, tmp_path, monkeypatch):
    monkeypatch.setattr(blogfeedback, "SHA256", "0" * 64)
    with pytest.raises(InputError, match="wrong SHA-256"):
        load_dataset("blogfeedback")
    assert not list((tmp_path / "cache").iterdir())


def test_missing_on_the_server(server, monkeypatch):
    monkeypatch.setattr(blogfeedback, "URL", blogfeedback.URL + ".old")
    with pytest.raises(InputError, match="status 404"):
        load_dataset("blogfeedback")


def test_offline_says_how_to_supply_the_file(server, monkeypatch):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        monkeypatch.setattr(blogfeedback, "URL", f"http://127.0.0.1:{closed.getsockname()[1]}/b.zip")
        with pytest.raises(InputError, match=r"connection failed.*data.source or in FUNEMU_BLOGFEEDBACK"):
            load_dataset("blogfeedback")


def test_the_published_archive(blogfeedback_path):
    dataset = load_dataset(str(blogfeedback_path))
    assert (dataset.train.features.shape, dataset.test.features.shape) == ((52_397, 280), (7_624, 280))
    assert np.expm1(dataset.train.targets).round().sum() == 354_451
    assert np.flatnonzero(np.ptp(dataset.train.features, axis=0) == 0).tolist() == [12, 32, 37, 277]
    assert (len(set(dataset.blogs)), dataset.notes) == (554, ())
    sizes = {str(user): 500 for user in range(21)}
    rng = np.random.default_rng(0)
    for shard in federate(dataset, sizes, partition="iid", preprocess="standard", leavers=[], rng=rng).shards.values():
        assert 1.5 < np.linalg.eigvalsh(shard.features.T @ shard.features / 500)[-1] < 2.6
