"""Workbooks, lines that are no rows, encodings, and the files of statistical packages."""

import datetime
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest

import bayesnp as bnp
from bayesnp import cli
from bayesnp.inputs import table_files
from bayesnp.inputs.ratings import Ratings
from tests.helpers import ROOT


def workbook(path, rows, merged=(), hidden=False):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cells in merged:
        book.active.merge_cells(cells)
    if hidden:
        book.create_sheet("lists", 0).append(["a", "b"])
        book["lists"].sheet_state = "hidden"
        book.active = 1
    book.save(path / "a.xlsx")
    return str(path / "a.xlsx")


@pytest.mark.parametrize("decimal", [None, ","])
def test_a_cell_that_has_a_type_keeps_it(tmp_path, decimal):
    path = workbook(tmp_path, [["a", "b"], [1.234, "3,5"], [2.125, 1.5], ["1 250,5", 2]])
    table = table_files.read(path, decimal=decimal)
    assert table.to_numpy().tolist() == [[1.234, 3.5], [2.125, 1.5], [1250.5, 2]]


def test_merged_cells_times_and_a_hidden_sheet(tmp_path):
    rows = [["Visits"], ["ward", "at", "for"]] + [
        [ward, datetime.time(8, k), datetime.timedelta(hours=30, seconds=k)]
        for k, ward in enumerate(["east", None, None, "west"])
    ]
    with pytest.warns(bnp.BayesnpWarning, match="titles or empty rows: line 1"):
        table = table_files.read(workbook(tmp_path, rows, ["A1:C1", "A3:A5"], hidden=True))
    assert table["ward"].tolist() == ["east"] * 3 + ["west"]
    assert table["at"].tolist() == [28_800 + 60 * k for k in range(4)]
    assert table["for"].tolist() == [108_000 + k for k in range(4)]


ROWS = "a,1.5,10\nb,2.25,12\na,3,9\nb,1,11\na,2,14\nb,4,10\n"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"g,x,y\n{ROWS}Total,13.75,66\n", "totals in line 8"),
        (f"g,x,y\n{ROWS},13.75,66\n", "totals in line 8"),
        (f"g,x,y\n{ROWS},,66\n", "totals in line 8"),
        (f"g,x,y\n{ROWS}Mean:,2.3,11\n", "totals in line 8"),
        (f"g,x,y\n,kg,cm\n{ROWS}", "'kg', 'cm' in line 2"),
        (f"g,x,y\n,,%\n{ROWS}", "'%' in line 2"),
        (f"Who,Size,\ng,x,y\n{ROWS}", "'x', 'y' in line 2"),
        (f"Who,Size,Size\ng,x,y\n{ROWS}", "'Size' in line 1"),
    ],
)
def test_a_line_that_is_no_row_is_named(tmp_path, text, message):
    (path := tmp_path / "a.csv").write_text(text)
    with pytest.raises(bnp.InputError, match=message):
        table_files.read(str(path))


@pytest.mark.parametrize("shape", [(6, 2), (12, 3), (30, 40), (200, 5)])
def test_ordinary_rows_are_not_taken_for_totals(tmp_path, shape):
    rng = np.random.default_rng(0)
    for values in rng.poisson(1, shape), rng.normal(size=shape).round(1), rng.lognormal(size=shape):
        for turn in range(4):
            pd.DataFrame(np.roll(values, turn, 0)).add_prefix("x").to_csv(
                tmp_path / "a", index=False
            )
            assert table_files.read(str(tmp_path / "a")).shape == shape


@pytest.mark.parametrize(
    ("encoding", "labels"),
    [
        ("cp1251", "север юг"),
        ("gbk", "北方 南方"),
        ("cp949", "북쪽 남쪽"),
        ("shift_jis", "きた みなみ"),
    ],
)
def test_another_encoding_is_named_by_an_option(tmp_path, encoding, labels):
    (path := tmp_path / "a.csv").write_bytes("\n".join(["a", *labels.split()]).encode(encoding))
    with pytest.raises((bnp.InputError, bnp.BayesnpWarning), match="--encoding"):
        table_files.read(str(path))
    assert table_files.read(str(path), encoding=encoding)["a"].tolist() == labels.split()
    with pytest.raises(bnp.InputError, match="--encoding klingon is unknown"):
        table_files.read(str(path), encoding="klingon")


SCALE = {1: "never", 2: "at times", 3: "often", 4: "always"}


def survey(path, kind):
    table = pd.DataFrame({"q1": [1, 3, 9, 4], "q2": [2, 2, 1, 4], "age": [30, 41, 9, 55]})
    table = table.assign(
        day=[datetime.date(2024, 1, k) for k in (1, 2, 3, 31)], town=[*"ab", "", "a"]
    )
    if kind == "sav":
        labels = dict.fromkeys(["q1", "q2"], SCALE | {9: "refused"}) | {"age": {30: "youngest"}}
        options = {"missing_ranges": {"q1": [9], "q2": [9], "age": [{"lo": 0, "hi": 17}]}}
    else:
        table = table.assign(q1=[1, 3, "a", 4], age=[30, 41, None, 55])
        labels = dict.fromkeys(["q1", "q2"], SCALE | {"a": "refused"})
        options = {"missing_user_values": {"q1": ["a"], "q2": ["a"]}}
    getattr(pyreadstat, f"write_{kind}")(table, str(path), variable_value_labels=labels, **options)
    return str(path)


@pytest.mark.parametrize("kind", ["sav", "dta"])
def test_value_labels_and_declared_missing_codes(tmp_path, kind):
    table = table_files.read(path := survey(tmp_path / "data", kind))
    assert table["q1"].dropna().tolist() == ["never", "often", "always"]
    assert table["age"].dropna().tolist() == [30, 41, 55]
    assert table["town"].isna().tolist() == [False, False, True, False]
    assert pd.Timestamp(table["day"].iloc[-1]) == pd.Timestamp("2024-01-31")
    assert Ratings.read(table[["q1", "q2"]], None).levels == tuple(SCALE.values())
    assert table_files.read(path, codes=True)["q1"].dropna().tolist() == [1, 3, 4]


def test_a_missing_code_that_is_not_declared_warns(tmp_path):
    labels = {"age": {99: "Don't know"}}
    table, path = pd.DataFrame({"age": [30.0, 99]}), str(tmp_path / "a")
    pyreadstat.write_sav(table, path, variable_value_labels=labels)
    with pytest.warns(bnp.BayesnpWarning, match="99.0 for .*, which is not declared missing"):
        table_files.read(path)


def test_an_undeclared_code_at_the_top_of_a_labelled_scale_warns(tmp_path):
    labels, path = {"q": SCALE | {8: "Don’t know"}}, str(tmp_path / "a")
    options = {"variable_value_labels": labels, "variable_measure": {"q": "ordinal"}}
    pyreadstat.write_sav(pd.DataFrame({"q": [1.0, 4, 8]}), path, **options)
    with pytest.warns(bnp.BayesnpWarning, match="8.0 for .*, which is not declared missing"):
        table_files.read(path)


@pytest.mark.parametrize(
    ("kind", "form"), [("sav", "TIME8"), ("sav", "DTIME11"), ("xport", "TIME8.")]
)
def test_durations_may_be_negative_or_over_a_day(tmp_path, kind, form):
    table, path = pd.DataFrame({"stay": 3600 * np.array([30, 50, -0.5])}), str(tmp_path / "a")
    getattr(pyreadstat, f"write_{kind}")(table, path, variable_format={"stay": form})
    assert table_files.read(path)["stay"].tolist() == table["stay"].tolist()


def test_a_column_of_dates_may_have_labelled_missing_codes(tmp_path):
    table, path = pd.DataFrame({"seen": [86_400.0 * 161_000, 99]}), str(tmp_path / "a")
    options = {"variable_value_labels": {"seen": {99: "refused"}}, "missing_ranges": {"seen": [99]}}
    pyreadstat.write_sav(table, path, variable_format={"seen": "DATE11"}, **options)
    seen = table_files.read(path)["seen"]
    assert seen.isna().tolist() == [False, True]
    assert seen.iloc[0].year == 2023


def test_a_date_beyond_the_calendar_is_named(tmp_path):
    table, path = pd.DataFrame({"a": 1, "seen": [20_000.0, 9_999_999], "b": 2}), str(tmp_path / "a")
    pyreadstat.write_dta(table, path, variable_format={"seen": "%td"})
    with pytest.raises(bnp.InputError, match="'seen' has a date outside the years"):
        table_files.read(path)


@pytest.mark.parametrize("stored", [(0, 0), (0, 4)])
def test_formulas_that_are_stored_as_0_until_they_are_opened_are_refused(tmp_path, stored):
    with zipfile.ZipFile(
        path := workbook(tmp_path, [["a", "b"], [0, "=2*A2"], [2, "=2*A3"]])
    ) as old:
        parts = {name: old.read(name).decode() for name in old.namelist()}
    for value in stored:
        sheet = parts["xl/worksheets/sheet1.xml"]
        parts["xl/worksheets/sheet1.xml"] = re.sub(
            "<v ?/>|<v></v>", f"<v>{value}</v>", sheet, count=1
        )
    with zipfile.ZipFile(path, "w") as new:
        for name, content in parts.items():
            new.writestr(name, content)
    if any(stored):
        assert table_files.read(path)["b"].tolist() == [0, 4]
    else:
        with pytest.raises(bnp.InputError, match="a formula without a value in line 2"):
            table_files.read(path)


def test_the_command_line_fits_a_sas_file_and_names_a_damaged_one(tmp_path, table, capsys):
    path, out = tmp_path / "trial.xpt", str(tmp_path / "fit.nc")
    pyreadstat.write_xport(table[0].astype({"smoker": int}).join(table[1]), str(path))
    run = "--num-trees 20 --num-chains 2 --num-warmup 100 --num-samples 100 --no-progress-bar"
    command = ["fit", "bart", str(path), "--target", "score", "--out", out, *run.split()]
    assert cli.main(command) == 0
    assert np.corrcoef(bnp.load(out).predict(table[0]), table[1])[0, 1] > 0.9
    path.write_bytes(path.read_bytes()[:200])
    assert cli.main(command) == 2
    assert "cannot be read" in capsys.readouterr().err


@pytest.mark.slow
def test_no_reference_table_gets_a_message():
    if not (paths := sorted((ROOT.parent / "shared" / "data").glob("*.csv"))):
        pytest.skip("the reference tables are not beside this checkout")
    for path in paths:
        assert table_files.read(str(path)).shape == pd.read_csv(path).shape
