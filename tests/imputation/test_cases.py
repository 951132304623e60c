"""Tables as people keep them, through the command line."""

import csv
import io
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest

CASES = Path(__file__).with_name("cases")


def records(text):
    return list(csv.DictReader(io.StringIO(text)))


def roles(result):
    return {column["name"]: column["role"] for column in result["columns"]}


def test_mixed_units(cli):
    done = cli("complete", CASES / "mixed-units.csv")
    rows = records(done.out)
    assert float(rows[0]["ratio"]) == pytest.approx(3.5, abs=0.2)
    assert float(rows[4]["share"]) == pytest.approx(0.45, abs=0.07)
    assert "Certified" in done.err and "held-out RMSE" in done.err and "warning" not in done.err


def test_mixed_units_with_lam_stay_as_they_are_and_get_a_warning(cli):
    done = cli("complete", CASES / "mixed-units.csv", "--lam", 100, "-o", "out.csv", "--json")
    assert not done.json["standardized"] and "use --standardize" in done.err
    assert "no better than the column's mean" in done.err


def test_a_dash_in_the_first_column(cli):
    rows = records(cli("complete", CASES / "dash-in-first-column.csv", "--missing", "-").out)
    assert [float(rows[k]["height"]) for k in (0, 4)] == pytest.approx([170, 170], abs=4)
    refused = cli("complete", CASES / "dash-in-first-column.csv")
    assert refused.code == 1 and "line 2" in refused.err and "--missing -" in refused.err


@pytest.mark.parametrize("flags", [[], ["--standardize"]])
def test_repeated_ids(cli, flags):
    result = cli("complete", CASES / "repeated-ids.csv", *flags, "-o", "out.csv", "--json").json
    rows = records(Path("out.csv").read_text())
    assert [row["patient_id"] for row in rows] == ["001", "001", "002", "002", "003", "003"]
    assert result["cols"] == 2 and float(rows[2]["mass"]) == pytest.approx(63, abs=0.5)


def test_a_text_column(cli):
    rows = records(cli("complete", CASES / "text-column.csv").out)
    assert [row["kind"] for row in rows] == list("abababab")
    assert float(rows[3]["mass"]) == pytest.approx(26, abs=0.1)


def write_measurements(header="", cell=lambda k: "", before="", after=""):
    """Thirty rows of x and y = 2x + 1, where y is blank in row 7, around another column."""
    lines = [f"x,{header}y\n", before]
    for k in range(30):
        x = 10.5 + (7 * k) % 30
        lines.append(f"{x},{cell(k)}{'' if k == 7 else int(2 * x + 1)}\n")
    Path("in.csv").write_text("".join(lines) + after)
    return "".join(lines) + after


@pytest.mark.parametrize(
    ("name", "cell", "role"),
    [
        ("customerId", lambda k: 500 - k // 2, "id"),
        ("account no", lambda k: 9000 + 7 * k, "id"),
        ("zip", lambda k: 90210 + k % 4 if k else "", "code"),
        ("diagnosis code", lambda k: f"250.{k}0", "code"),
        ("ref", lambda k: f"{k:04}", "code"),
        ("card", lambda k: 10**18 + k, "code"),
        ("invoice", lambda k: f"{'C' * (k == 3)}{536365 + k}", "text"),
        ("seen", lambda k: f"{k + 1:02}/01/2024", "date"),
        ("day", lambda k: 20240101 + k, "date"),
        ("visit date", lambda k: 45352 + k, "date"),
        (
            "note",
            lambda k: ["-", "NA", "", " a ", f"+1 555 01{k}", '"a, b"', f"é{k}"][k % 7],
            "text",
        ),
        ("group", lambda k: "ab"[k % 2], "category"),
        ("population", lambda k: 1_400_000_000 + k**3, "number"),
        ("customers", lambda k: 20 + k % 9, "number"),
        ("phone calls", lambda k: k % 4, "number"),
    ],
)
def test_other_columns_pass_through_byte_for_byte(cli, name, cell, role):
    given = write_measurements(f"{name},", lambda k: f"{cell(k)},")
    result = cli("complete", "in.csv", "-o", "out.csv", "--whole", "--json").json
    assert roles(result)[name] == role
    assert Path("out.csv").read_text() == given.replace(",\n", ",60\n")


def test_flags_choose_the_columns(cli):
    write_measurements("zip,", lambda k: f"{k % 3 if k else ''},")

    def run(*flags):
        return list(
            roles(cli("complete", "in.csv", "-o", "o.parquet", "--json", *flags).json).values()
        )

    assert run("--columns", "zip,3") == ["excluded", "number", "number"]
    assert pq.read_table("o.parquet")["zip"].null_count == 0
    assert run("--categories", "zip", "--exclude", "X") == ["excluded", "category", "number"]
    assert pq.read_table("o.parquet").slice(0, 1).to_pylist() == [{"x": 10.5, "zip": None, "y": 22}]
    assert "there is no column 'z'" in cli("complete", "in.csv", "--exclude", "z").err
    assert "in both" in cli("complete", "in.csv", "--exclude", "x", "--columns", "x").err


def test_units_are_skipped_and_totals_stay_out_of_the_fit(cli):
    total = "750,Total,1470\n"
    write_measurements("name,", lambda k: f"p{k},", "cm,,kg\n", total)
    done = cli("complete", "in.csv", "--whole")
    assert done.out.endswith(total) and records(done.out)[7]["y"] == "60"
    assert "skipped the units in line 2" in done.err and "of 60 cells" in done.err


def test_a_column_of_prices_with_blanks_is_pointed_out(cli):
    write_measurements("price,", lambda k: f"{f'${k}' if k else ''},")
    assert "blanks are left in 'price'" in cli("complete", "in.csv").err


def test_an_empty_column_among_unlike_ones_stays_empty(cli):
    Path("in.csv").write_text("a,b,remarks\n" + "".join(f"{k},{900 * k},\n" for k in range(9)))
    done = cli("complete", "in.csv")
    assert done.out == Path("in.csv").read_text() and "left empty: 'remarks'" in done.err


@pytest.mark.parametrize("flags", [[], ["--lam", 1, "--standardize"], ["--biases"]])
def test_the_advice_after_a_time_out_is_a_flag_of_this_command(cli, flags):
    done = cli("complete", CASES / "mixed-units.csv", "--max-time", 1e-6, *flags)
    assert "--max-time" in done.err and "--resume" not in done.err
    assert np.isfinite([float(row["ratio"]) for row in records(done.out)]).all()


def test_intervals_add_columns(cli):
    rows = records(cli("complete", CASES / "mixed-units.csv", "--interval", 0.9).out)
    low, fill, high = (float(rows[0][f"ratio{end}"]) for end in ("_low", "", "_high"))
    assert 3 < low < fill < high < 4
    assert rows[1]["ratio_low"] == rows[1]["ratio"] == rows[1]["ratio_high"]
    assert "needs at least" in cli("complete", CASES / "text-column.csv", "--interval", 0.99).err
