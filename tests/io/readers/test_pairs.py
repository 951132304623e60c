"""Data without values: pairs, event logs, lists and patterns."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse

from bigtrace.io.readers import read_entries

NUMBERS = [(1, 10, 1), (1, 11, 1), (2, 10, 1), (3, 12, 1), (3, 12, 1)]
WORDS = [(f"u{row}", f"i{col}", 1) for row, col, _ in NUMBERS]


@pytest.mark.parametrize("entries", [NUMBERS, WORDS])
@pytest.mark.parametrize(
    ("header", "line"),
    [
        ("", "{u},{i}"),
        ("", "{u} {i}"),
        ("", "{u}\t{i}\t170000000{k}"),
        ("", "{u},{i},2024-01-0{k} 10:00:00,view"),
        ("user,item", "{u},{i}"),
        ("item;user", "{i};{u}"),
        ("playlist,thing", "{u},{i}"),
        ("src,dst,timestamp", "{u},{i},{k}"),
        ("user,item,day", "{u},{i},{k}"),
        ("session_id,item_id,category", "{u},{i},toys"),
        ("timestamp,visitorid,event,itemid,transactionid", "170000000{k},{u},view,{i},{k}"),
    ],
)
def test_pairs_are_events(read, entries, header, line):
    rows = [line.format(u=u, i=i, k=k) for k, (u, i, _) in enumerate(entries, 1)]
    assert read("\n".join([header, *rows, ""]).lstrip()) == entries
    assert read.stream.valueless and "each line is one event" in read.stream.describe()


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("user,item,liked\n1,2,yes\n1,3,no\n2,2,no\n", "'liked' may hold the values"),
        ("1,2,4 stars\n1,3,5 stars\n2,2,1 star\n", "column 3 may hold the values"),
        ("user,rating\n1,2\n1,3\n", "not both ids"),
        ("height,mass\n170,60\n180,75\n", "--layout wide"),
        ("date,shop,sales\n2024-01-01,1,50\n2024-01-02,1,60\n", "--layout"),
        ("user,item,a,b\n1,2,3,4\n1,3,5,6\n", "--value none"),
        ("5 10 11 12 13 14\n3 10 12 15\n3 11 12 16\n4 10 11 15 16\n3 1 2 3\n", "--layout lists"),
        ("tea,milk,jam\nmilk,jam,\njam,tea,milk\n", "--layout lists"),
        ('user,items\n1,"10,11,12"\n2,"10,13"\n', "--layout lists"),
        ("user,seen\n1,10 11 12\n2,10 13\n", "--layout lists"),
    ],
)
def test_what_may_not_be_pairs_is_refused(read, text, words):
    assert words in read.error(text)


def test_row_numbers_beside_pairs_do_not_make_a_wide_table(read):
    frame = pd.DataFrame({"a": np.arange(40) // 2, "b": np.arange(40) % 13})[::-1]
    pairs = [(a, b, 1) for a, b in frame.itertuples(index=False)]
    assert read(frame) == read(frame.to_csv()) == read(frame.set_axis([0, 1], axis=1)) == pairs


def test_files_with_and_without_values_do_not_mix(read):
    files = [read.file("user,item\n1,2\n", "a.csv"), read.file("user,item,stars\n1,3,5\n", "b.csv")]
    assert "b.csv has values, unlike" in read.error(files)
    assert read(files, value="none") == [(1, 2, 1), (1, 3, 1)]


def test_a_plan_carries_the_columns_to_a_file_without_the_header(read):
    read("item,user\n10,1\n")
    later = read_entries(read.file("11,2\n"), plan=pickle.loads(pickle.dumps(read.stream.plan)))
    assert [batch.rows.to_pylist() for batch in later] == [[2]] and later.valueless


LISTED = [(0, 10, 1), (0, 11, 1), (0, 12, 1), (1, 10, 1), (2, 11, 1), (2, 13, 1)]
ITEMS = [[10, 11, 12], [10], [11, 13]]


@pytest.mark.parametrize(
    "source",
    [
        "0 10 11 12\n1 10\n2 11 13\n",
        "3 10 11 12\n1 10\n2 11 13\n",
        "10 11 12 \n10\n11 13\n",
        "# baskets\r\n10,11,12\r\n10,,\r\n11,13,\r\n",
        "0: 10, 11, 12\n1: 10\n2: 11, 13\n",
        "user\titems\n0\t10,11,12\n1\t10\n2\t11,13\n",
        "user,items\n0,10 11 12\n1,10\n2,11 13\n",
        "user,items\n0,10|11|12\n1,10\n2,11|13\n",
        'user,items\n0,"10,11,12"\n1,10\n2,"11,13"\n',
        ITEMS,
        dict(enumerate(ITEMS)),
    ],
)
def test_lists(read, source):
    assert read(source, layout="lists") == LISTED and read.stream.valueless


def test_lists_in_cells_need_no_flag(read):
    frame = pd.DataFrame({"user": [0, 1, 2], "items": ITEMS})
    for source in (
        frame,
        frame.set_index("user"),
        pl.from_pandas(frame),
        frame.to_csv(index=False),
        frame.to_json(orient="records", lines=True),
    ):
        assert read(source) == LISTED


def test_lists_of_words_over_several_files_and_chunks(read, small_chunks):
    file = read.file('whole milk,"jam, plum"\n\ntea,whole milk,tea\n' * 30)
    entries = read([file, file], layout="lists")
    assert entries[:3] == [(0, "whole milk", 1), (0, "jam, plum", 1), (2, "tea", 1)]
    assert len(entries) == 300 and entries[-1][0] == 179
    assert read("ann up heat\nbo up\n", layout="lists")[-1] == ("bo", "up", 1)
    assert "--no-row-names" in read.error("7 8 9\n5 8\n", layout="lists")
    assert read("7 8 9\n5 8\n", layout="lists", row_names=True)[-1] == (5, 8, 1)


def test_patterns_and_booleans_have_no_values(read):
    pattern = sparse.csr_array(np.eye(2, dtype=bool))
    sparse.save_npz("saved.npz", pattern)
    market = "%%MatrixMarket matrix coordinate pattern general\n2 2 2\n1 1\n2 2\n"
    for source in (pattern, "saved.npz", market):
        assert len(read(source)) == 2 and read.stream.valueless
    pattern.data[0] = False
    assert read(pattern) == [(0, 0, 0), (1, 1, 1)] and not read.stream.valueless


def test_vectors(read):
    users, items, stars = np.arange(30) // 2, np.arange(30) % 7, np.arange(30) % 5 + 1.0
    entries = list(zip(users, items, stars, strict=True))
    for source in [
        (users, items, stars),
        [users.tolist(), items.tolist(), stars.tolist()],
        (pd.Series(users), pl.Series(items), stars),
        tuple(zip(*entries, strict=True)),
        (stars, (users, items)),
    ]:
        assert read(source) == entries
    pairs = [(user, item, 1) for user, item, _ in entries]
    for source in [(users, items), np.c_[users, items], [pair[:2] for pair in pairs]]:
        assert read(source) == pairs and read.stream.valueless
    assert read((["a", "b"], [1, 1], [4, 5])) == [("a", 1, 4), ("b", 1, 5)]
    assert len(read((users, items, stars), layout="wide")) == 90
    assert len(read((stars / 2, stars, stars))) == 90
    assert "differ in length: 30, 29, 30" in read.error((users, items[1:], stars))
    assert "as a tuple" in read.error(np.array([users, items, stars]))
