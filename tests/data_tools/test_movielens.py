import hashlib
import io
import threading
import zipfile
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from data_tools import movielens


@pytest.fixture
def site(monkeypatch):
    """Serves `site.files` on loopback."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200 if self.path in server.files else 404)
            self.end_headers()
            self.wfile.write(server.files.get(self.path, b""))

        def log_message(self, *args):
            pass

    monkeypatch.setenv("no_proxy", "*")
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.files = {}
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.shutdown()


def publish(site, name):
    member, separator, _ = movielens.ARCHIVES[name]
    lines = [separator.join([b"%d" % k, b"7", b"3.5", b"999"]) + b"\r\n" for k in range(1, 26)]
    header = b"userId,movieId,rating,timestamp\r\n" if member.endswith(".csv") else b""
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w") as archive:
        archive.writestr(f"folder/{member}", header + b"".join(lines))
    site.files[f"/{name}.zip"] = data.getvalue()
    return hashlib.md5(data.getvalue()).hexdigest()


def fetch(site, folder, *args):
    url = f"http://127.0.0.1:{site.server_port}"
    movielens.main([*args, "-o", str(folder), "--base-url", url])


@pytest.mark.parametrize("name", ["ml-100k", "ml-1m", "ml-25m"])
def test_download_and_split(site, tmp_path, monkeypatch, name):
    pinned = movielens.ARCHIVES[name]._replace(md5=publish(site, name))
    monkeypatch.setitem(movielens.ARCHIVES, name, pinned)
    fetch(site, tmp_path, name, "--split")
    assert (tmp_path / f"{name}-test.csv").read_text() == "user,item,rating\n10,7,3.5\n20,7,3.5\n"
    assert len((tmp_path / f"{name}-train.csv").read_text().splitlines()) == 24
    site.files.clear()  # A good archive is not fetched again.
    fetch(site, tmp_path, name)
    assert len((tmp_path / f"{name}.csv").read_text().splitlines()) == 26


def test_a_wrong_checksum_keeps_nothing(site, tmp_path):
    publish(site, "ml-1m")
    with pytest.raises(SystemExit, match=r"has the checksum .*, not c4d9eec"):
        fetch(site, tmp_path, "ml-1m")
    assert not list(tmp_path.iterdir())


def test_a_changing_archive_is_checked_against_the_file_beside_it(site, tmp_path):
    name = "ml-latest-small"
    md5 = publish(site, name)
    with pytest.raises(SystemExit, match=r"cannot download .*404"):
        fetch(site, tmp_path, name)
    site.files[f"/{name}.zip.md5"] = b"0" * 32
    with pytest.raises(SystemExit, match="has the checksum"):
        fetch(site, tmp_path, name)
    site.files[f"/{name}.zip.md5"] = f"MD5 ({name}.zip) = {md5}\n".encode()
    fetch(site, tmp_path, name)
    assert (tmp_path / f"{name}.csv").read_text().startswith("user,item,rating\n1,7,3.5\n")
