"""Random tables in random forms come back as the same entries."""

import csv
import gzip
import io
import random

import pytest

from bigtrace.io.readers.sources import text

WORDS = ["007", "7", "NA", "José", "Ann Lee", "a,b", "a;b", "a|b", 'say "hi"', "x\ny", "9" * 20]
NAMES = [("user", "item", "rating"), ("userId", "movieId", "Rating"), ("ROW", "COL", "VALUE")]


def random_file(rng):
    pools = [rng.choice([WORDS, [str(i) for i in range(-3, 500)]]) for _ in "ab"]
    scale = rng.choice([[1, 2, 3, 4, 5], [0, 0.5, -2.25, 1234.5, 1e-9]])
    entries = [(*map(rng.choice, pools), rng.choice(scale)) for _ in range(rng.randint(20, 150))]
    delimiter, mark = rng.choice([",", "\t", ";", "|"]), rng.choice(".,")
    rows = [[row, col, str(value).replace(".", mark)] for row, col, value in entries]
    header = list(rng.choice(NAMES)) if rng.random() < 0.6 else None
    if rng.random() < 0.5:
        rows = [[*row, str(900_000_000 + at)] for at, row in enumerate(rows)]
        header = header and [*header, "timestamp"]
    if header:
        order = rng.sample(range(len(header)), len(header))
        rows = [[row[at] for at in order] for row in [header, *rows]]
        if rng.random() < 0.3:
            rows = [[str(at - 1) if at else "", *row] for at, row in enumerate(rows)]
        if rng.random() < 0.3:
            rows = [["Ratings, all of them"], [], *rows]
    for _ in range(rng.choice([0, 3])):
        rows.insert(rng.randrange(len(rows)), [])
    end, buffer = rng.choice(["\n", "\r\n", "\r"]), io.StringIO()
    quoting = csv.QUOTE_ALL if end == "\r" else rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    csv.writer(buffer, delimiter=delimiter, lineterminator=end, quoting=quoting).writerows(rows)
    content = buffer.getvalue().removesuffix(rng.choice(["", end]))
    data = content.encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    return entries, gzip.compress(data) if rng.random() < 0.2 else data


@pytest.mark.parametrize("seed", range(150))
def test_tables_come_back(read, monkeypatch, seed):
    rng = random.Random(seed)
    entries, data = random_file(rng)
    monkeypatch.setattr(text, "CHUNK_BYTES", rng.choice([301, 1000, 1 << 20]))
    assert read.as_text(data) == entries
