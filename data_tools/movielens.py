"""Download a MovieLens data set from GroupLens, check it, and write its ratings as CSV.

The data is GroupLens's (Harper and Konstan, "The MovieLens Datasets: History and Context", 2016).
Its terms are in the README of each archive: read them before you use it or pass it on.
"""

import argparse
import hashlib
import os
import re
import sys
import urllib.request
import zipfile
from collections.abc import Sequence
from contextlib import ExitStack
from http.client import HTTPException
from pathlib import Path
from typing import NamedTuple

from bigtrace.errors import BigtraceError, InputError
from bigtrace.io.writers import atomic_file

BASE_URL = "https://files.grouplens.org/datasets/movielens"
TIMEOUT_SECONDS = 60
HELD_OUT_EVERY = 10


class Archive(NamedTuple):
    member: str
    separator: bytes
    # None for an archive that is checked against the .md5 file published beside it.
    md5: str | None


ARCHIVES = {
    "ml-100k": Archive("u.data", b"\t", "0e33842e24a9c977be4e0107933c0723"),
    "ml-1m": Archive("ratings.dat", b"::", "c4d9eecfca2ab87c1945afe126590906"),
    "ml-10m": Archive("ratings.dat", b"::", "ce571fd55effeba0271552578f2648bd"),
    "ml-20m": Archive("ratings.csv", b",", "cd245b17a1ae2cc31bb14903e1204af3"),
    "ml-25m": Archive("ratings.csv", b",", "6b51fb2759a8657d3bfcbfc42b592ada"),
    "ml-32m": Archive("ratings.csv", b",", "d472be332d4daa821edc399621853b57"),
    "ml-latest-small": Archive("ratings.csv", b",", None),
}


def download(name: str, folder: str | os.PathLike[str], base_url: str = BASE_URL) -> Path:
    """Fetch NAME.zip unless a good copy is there. A file with the wrong checksum is never kept."""
    url, path = f"{base_url.rstrip('/')}/{name}.zip", Path(folder, f"{name}.zip")
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        expected = ARCHIVES[name].md5 or _published_md5(url)
        if path.exists():
            with open(path, "rb") as held:
                if hashlib.file_digest(held, "md5").hexdigest() == expected:
                    return path
        with (
            urllib.request.urlopen(url, timeout=TIMEOUT_SECONDS) as reply,
            atomic_file(path) as file,
        ):
            digest = hashlib.md5()
            while data := reply.read(1 << 20):
                digest.update(data)
                file.write(data)
            if digest.hexdigest() != expected:
                raise InputError(f"{url} has the checksum {digest.hexdigest()}, not {expected}")
    except (OSError, HTTPException) as error:
        if isinstance(error, urllib.request.HTTPError):
            error.close()
        raise InputError(f"cannot download {url}: {error}") from error
    return path


def _published_md5(url: str) -> str:
    with urllib.request.urlopen(f"{url}.md5", timeout=TIMEOUT_SECONDS) as reply:
        found = re.search(rb"\b[0-9a-f]{32}\b", reply.read(4096).lower())
    if found is None:
        raise InputError(f"{url}.md5 holds no checksum")
    return found[0].decode()


def write_ratings(name: str, archive: Path, *, split: bool = False) -> list[Path]:
    """Write NAME.csv beside the archive, or with `split` NAME-train.csv and NAME-test.csv.

    The columns are user, item and rating. The split holds out every tenth rating.
    """
    member, separator, _ = ARCHIVES[name]
    endings = ("-train", "-test") if split else ("",)
    paths = [archive.with_name(f"{name}{ending}.csv") for ending in endings]
    with ExitStack() as stack:
        zipped = stack.enter_context(zipfile.ZipFile(archive))
        found = [item for item in zipped.namelist() if item.partition("/")[2] == member]
        if not found:
            raise InputError(f"{archive} has no {member}")
        lines = stack.enter_context(zipped.open(found[0]))
        if member.endswith(".csv"):
            lines.readline()
        files = [stack.enter_context(atomic_file(path)) for path in paths]
        for file in files:
            file.write(b"user,item,rating\n")
        for number, line in enumerate(filter(bytes.strip, lines), 1):
            file = files[0 if number % HELD_OUT_EVERY else -1]
            file.write(b",".join(line.strip().split(separator)[:3]) + b"\n")
    return paths


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m data_tools.movielens", description=__doc__)
    parser.add_argument(
        "names", nargs="+", choices=list(ARCHIVES), metavar="NAME", help="%(choices)s"
    )
    parser.add_argument("-o", "--output", required=True, metavar="FOLDER")
    parser.add_argument("--split", action="store_true", help="hold out every tenth rating")
    parser.add_argument("--base-url", default=BASE_URL, metavar="URL", help="default: %(default)s")
    args = parser.parse_args(argv)
    try:
        for name in args.names:
            archive = download(name, args.output, args.base_url)
            print(*write_ratings(name, archive, split=args.split), sep="\n")
    except (BigtraceError, OSError, zipfile.BadZipFile) as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
