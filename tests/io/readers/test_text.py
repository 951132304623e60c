"""Delimited text: encodings, dialects, headers, ids, numbers and bad rows."""

import csv

import pytest

from bigtrace.errors import BigtraceWarning
from bigtrace.io.readers.sources import text

PLAIN = "user,item,rating\n1,10,4.5\n2,20,0\n2,10,3\n"
BODY = PLAIN.partition("\n")[2]
ENTRIES = [(1, 10, 4.5), (2, 20, 0.0), (2, 10, 3.0)]
MANY = "".join(f"{i % 7},{i},3\n" for i in range(300))

FORMS = {
    "no header": BODY,
    "tabs": BODY.replace(",", "\t"),
    "pipes": PLAIN.replace(",", "|"),
    "colons": BODY.replace(",", "::"),
    "aligned": "  1   10\t 4.5 \n  2   20  0\n  2 10  3\n",
    "space after commas": PLAIN.replace(",", ", "),
    "decimal comma": BODY.replace(",", ";").replace(".", ","),
    "decimal comma and spaces": BODY.replace(",", " ").replace(".", ","),
    "quoted decimal comma": PLAIN.replace("4.5", '"4,5"'),
    "all quoted": "".join(f'"{line}"\n'.replace(",", '","') for line in PLAIN.split()),
    "quoted after spaces": "".join(f'"{line}"\n'.replace(",", '", "') for line in PLAIN.split()),
    "CRLF": PLAIN.replace("\n", "\r\n"),
    "CR": PLAIN.replace("\n", "\r").encode(),
    "no final newline": PLAIN.rstrip(),
    "Ctrl-Z": PLAIN + "\x1a",
    "blank lines": "\n\n" + PLAIN.replace("\n", "\n\n  \n"),
    "bare delimiters": PLAIN + ",,\n,,\n",
    "trailing delimiters": PLAIN.replace("\n", ",\n"),
    "trailing delimiters in rows": "user,item,rating\n" + BODY.replace("\n", ",\n"),
    "UTF-8 mark": BODY.encode("utf-8-sig"),
    "UTF-16": PLAIN.encode("utf-16"),
    "UTF-16 unmarked": PLAIN.encode("utf-16-be"),
    "UTF-32": PLAIN.encode("utf-32"),
    "title": "Ratings, by month\n\n" + PLAIN,
    "padded title": "Ratings,,\nRows,3,\n,,\n" + PLAIN,
    "title and no header": "Ratings of 2024\n" + BODY,
    "comments": "% bip weighted\n% 3 2 2\n" + BODY.replace(",", " "),
    "commented header": "# item user rating\n10 1 4.5\n20 2 0\n10 2 3\n",
    "declared delimiter": "sep=;\n" + PLAIN.replace(",", ";"),
    "item first": "Movie ID,USER_ID,Stars\n10,1,4.5\n20,2,0\n10,2,3\n",
    "unknown names": "who,what,liking\n" + BODY,
    "row numbers": ",who,what,rating\n0,1,10,4.5\n1,2,20,0\n2,2,10,3\n",
    "R row names": '"user" "item" "rating"\n"1" 1 10 4.5\n"2" 2 20 0\n"3" 2 10 3\n',
    "timestamps": BODY.replace("\n", ",881250949\n"),
    "titles": BODY.replace("\n", ',"Matrix, The (1999)"\n'),
    "reviews": "user,item,rating,review\n" + BODY.replace("\n", ',"Good.\n\nVery ""good"""\n'),
    "unescaped quotes": BODY.replace("\n", ',"Weird Al" in 3D\n'),
    "floats as ids": "1.0,1.0000000e+001,4.5\n2.0,2.0000000e+001,0\n2.0,1e+01,3\n",
    "weight as the value": "userID\tartistID\tweight\n" + BODY.replace(",", "\t"),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_one_table(read, form):
    assert read(FORMS[form]) == ENTRIES


def test_ids_stay_as_written(read):
    ids = ["007", "7", "NA", "0x7", "-0", "1e3", "250.0", "250.00", "9" * 20, "9" * 19 + "8"]
    for some in (ids, ids[:2], ["7", "0x7"], ["0", "-0"], ids[-2:]):
        rows = "".join(f"{user},1,2\n" for user in some)
        assert [row for row, _, _ in read("user,item,rating\n" + rows)] == some


def test_long_ids_written_as_floats_keep_their_digits(read):
    assert read("9007199254740993.0,1,2\n3.0,1,2\n") == [(9007199254740993, 1, 2), (3, 1, 2)]


def test_ids_that_a_spreadsheet_rounded_are_refused(read):
    assert "line 5: the column id has been rounded" in read.error(PLAIN + "1,9.78034E+12,3\n")


def test_late_surprises(read, small_chunks):
    entries = read(MANY.encode() + "3,x9,3.5\nZoë,007,1\n".encode("cp1252"))
    assert entries[0] == (0, 0, 3.0)
    assert [(str(r), c, v) for r, c, v in entries[-2:]] == [("3", "x9", 3.5), ("Zoë", "007", 1)]
    assert "Windows-1252" in read.stream.describe()
    assert read(MANY.replace(",", ";") + "1;2;3,5\n")[-1] == (1, 2, 3.5)


def test_a_late_word_among_float_ids_is_reported(read, small_chunks):
    with pytest.warns(BigtraceWarning, match="'a7' is not one"):
        entries = read.as_text(MANY.replace(",3\n", ".0,3\n") + "1,a7,3\n1,5.0,3\n")
    assert [col for _, col, _ in entries[-3:]] == ["299", "a7", "5"]


def test_a_stray_byte_does_not_garble_its_line(read):
    assert "line 5: the text is not" in read.error((PLAIN + "Zoë,é").encode()[:-1] + b",3\n")


def test_other_code_pages_need_naming(read):
    data = "user,item,rating\nИван,1,2\n".encode("cp1251")
    assert "line 2" in read.error(data) and "--encoding" in read.error(data)
    assert read(data, encoding="cp1251") == [("Иван", 1, 2)]


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1.234,5", "2", "1 000"], [1234.5, 2, 1000]),
        (["1,234.5", "1,000", "−2"], [1234.5, 1000, -2]),
        (["1.234", "0,5"], [1234, 0.5]),
        (["1.234", "0.5", "+1e2"], [1.234, 0.5, 100]),
    ],
)
def test_notations(read, cells, values):
    rows = "".join(f"1;{at};{cell}\n" for at, cell in enumerate(cells))
    assert [value for _, _, value in read("user;item;rating\n" + rows)] == values


@pytest.mark.parametrize(
    ("cell", "point", "comma"), [("1,234", 1234, 1.234), ("1.234", 1.234, 1234)]
)
def test_a_doubtful_mark_asks(read, cell, point, comma):
    data = f"user;item;rating\n1;1;{cell}\n"
    assert "--decimal" in read.error(data)
    assert (read(data, decimal="."), read(data, decimal=",")) == ([(1, 1, point)], [(1, 1, comma)])


def test_the_mark_cannot_change(read, small_chunks):
    assert "line 302" in read.error("1\t2\t3,5\n" + MANY.replace(",", "\t") + "1\t2\t3.5\n")


def test_missing_values_are_counted(read):
    more = "".join(f"5,{i},{cell}\n" for i, cell in enumerate(["", "NaN", " NA", "99.0", "-"]))
    assert read(PLAIN + more, missing=["99", "-"]) == ENTRIES
    assert read.stream.summary["unobserved"] == 5
    assert "5 missing values" in read.stream.describe()


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("row", "reason"),
    [
        ("1,2,five", "'five' is not a number"),
        ("1,2,-inf", "infinite"),
        ("1,2,1e999", "infinite"),
        ("1,2", "2 fields, not 3"),
        ("1,2,4,5", "4 fields, not 3"),
        (",2,4", "row id is missing"),
        ('1,"2,4', "quote is never closed"),
        ("1," + "x" * 5000 + ",4", "longer than the limit"),
    ],
    ids=lambda value: value[:20],
)
def test_a_bad_row_is_named(read, small_chunks, row, reason, end):
    message = read.error(f"{MANY}\n{row}\n{MANY}".replace("\n", end).encode())
    assert "data.csv, line 302: " in message and reason in message and row[:50] in message


@pytest.mark.parametrize("first", ["1,10", "1,10,oops", ",10,4", "u1,i1,oops", "u1,i1"])
def test_a_bad_first_row_is_not_a_title(read, first):
    body = "u2,i1,3\nu2,i2,4\nu3,i1,5\n" if first[0] == "u" else BODY
    assert "line 1: " in read.error(f"{first}\n{body}")


def test_stray_quotes_do_not_swallow_rows(read):
    assert "line 2: a quote" in read.error('1,1,3,a\n1,2,3,"b\n1,3,3,c\n1,4,3,d"\n1,5,3,e\n')


def test_unquoted_decimal_commas_are_not_row_names(read):
    assert "line 2: there are 4 fields" in read.error("user,item,rating\n5,1,4,5\n9,2,3,5\n")


def test_a_row_of_totals_is_refused(read):
    assert "line 5: the row holds the totals" in read.error(PLAIN + "Total,40,7.5\n")
    assert read(PLAIN + "Total,40,5\n")[-1] == ("Total", 40, 5)


def test_bad_rows_are_written_out(read):
    with pytest.warns(BigtraceWarning, match="3 bad rows"):
        assert read(PLAIN + "user,item,rating\n=1+1\n,4,5\n", skip_bad_rows=True) == ENTRIES
    assert read.stream.summary["bad_rows"] == 3
    with open("bigtrace-bad-rows.csv", newline="") as file:
        rows = [(row["line"], row["text"]) for row in csv.DictReader(file)]
    assert rows == [("5", "user,item,rating"), ("6", "'=1+1"), ("7", ",4,5")]


def test_bad_rows_replace_no_other_file(read):
    data = PLAIN + "1,2,x\n"
    assert "something else" in read.error(data, skip_bad_rows=True, bad_rows="data.csv")
    assert (read.folder / "data.csv").read_text() == data


def test_limits(read, monkeypatch):
    assert "more than 100,000 columns" in read.error("1," * 100_001 + "\n")
    assert "--skip-lines" in read.error("\n" * 5000 + PLAIN)
    assert "zero byte" in read.error(PLAIN.encode() + bytes(5))
    monkeypatch.setattr(text, "MAX_LINE_BYTES", 1 << 20)
    assert "line 5: the line is longer" in read.error(PLAIN + "x" * (3 << 20))


def test_skip_lines(read, small_chunks):
    assert read(MANY + PLAIN, skip_lines=300) == ENTRIES
