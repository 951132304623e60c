"""What the columns mean: roles, layouts, weights and times."""

import pytest

from bigtrace.errors import BigtraceWarning

ENTRIES = [(i % 5 + 1, 100 + 7 * i % 31, float(i % 4)) for i in range(30)]
TIME = 881250949


def lines(template, header=None):
    rows = [template.format(u=u, i=i, v=v, n=n, t=TIME + n) for n, (u, i, v) in enumerate(ENTRIES)]
    return "\n".join([header, *rows] if header else rows) + "\n"


@pytest.mark.parametrize(
    ("template", "header"),
    [
        ("{n},{u},{i},{v}", None),
        ("{n},{u},{i},{v},{t}", None),
        ("{u},{i},{t},{v}", None),
        ("{u},{i},{v},2024-01-31 10:00", None),
        ("{u},{i},{v}", "0,1,2"),
        ("{n},{u},{i},{v}", ",a,b,c"),
        ("{n},{u},{i},{v}", "id,a,b,rating"),
        ("{n},{u},{i},{v}", "row,user,item,rating"),
        ("{n},{u},{i},{v}", "row,who,item,rating"),
        ("{u},{i},{v}", "i,j,x"),
        ("{u},{i},{v},{t}", "a,b,c,d"),
        ("{v},x,{i},{u},4", "rating,title,movieId,userId,avg_rating"),
        ("{u};{i};{v}", '"User-ID";"ISBN";"Book-Rating"'),
        ("{u}\t{i}\t{v}", "user_id:token\titem_id:token\trating:float"),
        ("{u},{i},3,{v}", "user,item,genre_id,hours"),
    ],
)
def test_columns_are_found(read, template, header):
    assert read(lines(template, header)) == ENTRIES


@pytest.mark.parametrize(
    ("template", "header", "options"),
    [
        ("{u},{i},3,{n},{v},2", None, {"value": 5}),
        ("{u},{i},3,{v}", None, {"value": "4"}),
        ("{u},{i},name,{v}", None, {"value": 4}),
        ("{u},{i},3,{v}", "user,item,food,service", {"value": "Service"}),
        ("{u},{i},3,{v}", "user,item,rating,value", {"value": "value"}),
        ("{u},{i},{n},{v}", "user,book_id,movie_id,rating", {"col": "book_id"}),
        ("{u},{i},Good,{v}", "user,shoe_id,title,rating", {"col": "shoe_id"}),
        ("{i},{u},{v},1", "a,b,c,d", {"row": "b", "col": "a", "value": "c"}),
    ],
)
def test_doubt_asks_for_the_flag_that_settles_it(read, template, header, options):
    data = lines(template, header)
    message = read.error(data)
    assert all(f"--{flag}" in message for flag in options) or "--layout" in message
    assert "It starts" in message and "100" in message
    assert read(data, **options) == ENTRIES


def test_timestamps_are_never_the_values(read):
    for text in (lines("{u},{i},{t}"), lines("{u},{i},{t}", "user,item,when")):
        assert {value for *_, value in read(text)} == {1} and read.stream.valueless


def test_given_columns_must_exist_and_differ(read):
    data = lines("{u},{i},{v}", "user,item,rating")
    assert "no column 'stars'" in read.error(data, value="stars")
    assert "from 1 to 3" in read.error(data, row=0)
    assert "two purposes" in read.error(data, row="user", col=1)


def test_names_are_never_query_text(read):
    name = "x'); DROP TABLE t; -- {0} %s"
    assert read(lines("{u},{i},1,{v}", f'user,item,a,"{name}"'), value=name) == ENTRIES


@pytest.mark.parametrize(
    ("template", "header"),
    [
        ("{u},{i}", None),
        ("{u},{i}", "a,b"),
        ("{i},{u}", "item,user"),
        ("{u},{i},{v}", None),
        ("{u},{i},", "a,b,rating"),
        ("{u},{i},{v}", "a,b,c"),
        ("{u},{i},{v},{t}", None),
        ("{n},{u},{i}", "Id,user,item"),
        ("{n},{u},{i}", ",a,b"),
    ],
)
def test_pairs(read, template, header):
    assert read(lines(template, header), need_values=False) == [entry[:2] for entry in ENTRIES]


def test_pairs_of_words(read):
    pairs = [("Ann Lee", "Up"), ("Bo Li", "Rocky 2")]
    for header in ("", "user,item\n", "user,thing\n"):
        assert read(header + "Ann Lee,Up\nBo Li,Rocky 2\n", need_values=False) == pairs


WEIGHTED = "user,item,rating,weight\n1,1,4,2\n1,2,3,0\n2,1,,\n2,2,5,0.5\n"


def test_weights(read):
    assert read(WEIGHTED) == [(1, 1, 4, 2), (2, 2, 5, 0.5)]
    assert "weights in 'weight'" in read.stream.describe()
    assert read.stream.summary["unobserved"] == 2
    assert read(WEIGHTED, weight="none") == [(1, 1, 4), (1, 2, 3), (2, 2, 5)]
    assert read(WEIGHTED, missing=2) == [(1, 1, 4, 2), (2, 2, 5, 0.5)]


@pytest.mark.parametrize("weight", ["-1", "inf", "nan", "", "heavy"])
def test_a_bad_weight_names_its_row(read, weight):
    assert f"line 6: the weight '{weight}'" in read.error(f"{WEIGHTED}3,3,3,{weight}\n")


def test_a_body_weight_is_not_a_weight(read):
    data = lines("{u},{i},{v},70,180", "user,item,rating,weight,height")
    with pytest.warns(BigtraceWarning, match="'weight' is not used"):
        assert read(data) == ENTRIES
    assert read(data, weight="weight")[0] == (*ENTRIES[0], 70)


@pytest.mark.parametrize(
    ("cell", "seconds"),
    [
        ("881250949", TIME),
        ("881250949.7", TIME),
        ("1970-01-02", 86400),
        ("1970/01/02 00:00:01", 86401),
        ("1970-01-02T01:00:00+01:00", 86400),
    ],
)
def test_times(read, cell, seconds):
    assert read(f"1,2,3,{cell}\n", time="auto") == [(1, 2, 3, seconds)]


def test_times_that_cannot_be_read(read):
    assert "line 1: the time '01/02/2024'" in read.error("1,2,3,01/02/2024\n", time="auto")
    assert "--time" in read.error("1,2,3\n", time="auto")
