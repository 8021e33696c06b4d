import openpyxl
import pandas as pd
import pytest

import bayesnp as bnp
from bayesnp.inputs import csv_files, table_files
from tests.helpers import assert_same_draws, quick_fit

CLEAN = (
    "weight,town,insured,seen\n"
    "1250.5,Zürich,True,2024-01-31\n,Genève,False,2024-02-01\n-3.25,None,True,\n"
)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")

SAME = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "Windows lines": CLEAN.replace("\n", "\r\n").encode(),
    "old Mac lines": CLEAN.replace("\n", "\r").encode(),
    "no last newline": CLEAN.rstrip().encode(),
    "tabs": CLEAN.replace(",", "\t").encode(),
    "semicolons": CLEAN.replace(",", ";").encode(),
    "decimal commas": EUROPEAN.encode(),
    "grouped by points": EUROPEAN.replace("1250", "1.250").encode(),
    "grouped by commas": CLEAN.replace("1250.5", '"1,250.5"').encode(),
    "spaces": CLEAN.replace(",", " , ").encode(),
    "NA": CLEAN.replace("\n,", "\nNA,").encode(),
    "blank lines": CLEAN.replace("\n", "\n\n").encode(),
    "trailing commas": CLEAN.replace("\n", ",\n").encode(),
}
SAME_WITH_A_WARNING = {
    "Windows-1252": CLEAN.encode("cp1252"),
    "line 1": f"Survey of 2024\n\n{CLEAN}".encode(),
    "line 1.": f"Survey,,,\n{CLEAN}".encode(),
    "line 5": f"{CLEAN},,,\n".encode(),
}
REFUSED = {
    "is empty": b"\n",
    "no rows": b"a,b\n",
    "3 cells in line 3": b"a,b\n1,2\n1,2,3\n4,5\n",
    "1 cell in line 4": b"a,b\n1,2\n3,4\nTotal\n",
    "repeats the column name 'a'": b"a,a\n1,2\n",
    "quote in line 2": b'a,b\n1,"x\n2,y\n',
    "Add a header": b"1.5,2\n3,4\n",
    "'1,250', whose comma may mark": b"a;b\n1,250;2\n",
    "not text": b"\x1f\x8b\x00\x00",
}


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "table.csv").write_bytes(content)
        return table_files.read(str(tmp_path / "table.csv"), **options).reset_index(drop=True)

    return read


def test_cells_get_their_types(read):
    table = read(CLEAN.encode())
    assert table["weight"].dropna().tolist() == [1250.5, -3.25]
    assert table["town"].tolist() == ["Zürich", "Genève", "None"]
    assert table["insured"].tolist() == [True, False, True]
    assert table["seen"][0] == pd.Timestamp("2024-01-31")


@pytest.mark.parametrize("form", SAME)
def test_other_forms_give_the_clean_table(read, form):
    pd.testing.assert_frame_equal(read(SAME[form]), read(CLEAN.encode()))


@pytest.mark.parametrize("message", SAME_WITH_A_WARNING)
def test_a_guess_or_a_skipped_line_is_told(read, message):
    with pytest.warns(bnp.BayesnpWarning, match=message):
        table = read(SAME_WITH_A_WARNING[message])
    pd.testing.assert_frame_equal(table, read(CLEAN.encode()))


@pytest.mark.parametrize("message", REFUSED)
def test_what_cannot_be_read_is_named(read, message):
    with pytest.raises(bnp.InputError, match=message):
        read(REFUSED[message])


def test_options_settle_what_is_ambiguous(read):
    assert read(b"a;b\n1,250;2\n", decimal=",")["a"][0] == 1.25
    assert read(b"a;b\n1,250;2\n", decimal=".")["a"][0] == 1250
    assert read(b"a,b\n007,2\n", text=["a"])["a"][0] == "007"


def test_a_blank_line_in_one_column_is_a_missing_value(read):
    assert read(b"a\n1\n\n2\n\n")["a"].isna().tolist() == [False, True, False]


def test_labels_stay_text_in_output():
    table = pd.DataFrame({"=1+1": ["@x", "-1", "<b>"], "p": [-0.5, 1.0, 2.0]})
    assert csv_files.to_text(table) == "'=1+1,p\n'@x,-0.5\n-1,1.0\n<b>,2.0\n"


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return str(path)


def test_parquet_and_excel_give_the_fit_of_the_table(table, fit, tmp_path):
    whole = table[0].join(table[1])
    whole.set_index("dose").to_parquet(tmp_path / "a.dat")
    rows = [["Results of 2024"], [], list(whole), *whole.astype(object).to_numpy().tolist()]
    with pytest.warns(bnp.BayesnpWarning, match="titles or empty rows: line 1"):
        from_excel = [table_files.read(workbook(tmp_path / "b.dat", data=rows))]
    for loaded in *from_excel, table_files.read(str(tmp_path / "a.dat")):
        assert_same_draws(quick_fit(loaded.drop(columns="score"), loaded["score"]), fit)


def test_workbooks_that_need_a_word_from_the_user(tmp_path):
    path = workbook(tmp_path / "a.xlsx", one=[["a", "b"], [1, None]], two=[["a", "b"], [1, "=A2"]])
    assert table_files.read(path, sheet="one")["b"].isna().all()
    for sheet, message in [
        (None, "the sheets 'one', 'two'. Name one with --sheet"),
        ("three", "the sheets 'one', 'two'"),
        ("two", "a formula without a value in line 2"),
    ]:
        with pytest.raises(bnp.InputError, match=message):
            table_files.read(path, sheet=sheet)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"PAR1 cut off", "not a whole Parquet file"),
        (b"PK\x03\x04 cut off", "not a whole Excel workbook"),
        (b"\xd0\xcf\x11\xe0 old", r"Save it as \.xlsx"),
    ],
)
def test_files_of_other_kinds_are_named(tmp_path, content, message):
    (tmp_path / "data").write_bytes(content)
    with pytest.raises(bnp.InputError, match=message):
        table_files.read(str(tmp_path / "data"))


def test_accents_and_spaced_thousands_have_one_reading(tmp_path):
    (path := tmp_path / "a.csv").write_text(
        "town;cost\nZu\u0308rich;1\xa0250,5\nZürich;7\n", "utf-8"
    )
    assert table_files.read(str(path)).to_numpy().tolist() == [["Zürich", 1250.5], ["Zürich", 7]]
    path.write_bytes("a,b\nZürich,Genève\nZürich,Genève\n".encode() + b"Z\xfcrich,Bern\n")
    with pytest.warns(bnp.BayesnpWarning, match="which gives 'ZÃ¼rich'"):
        table_files.read(str(path))


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ("yes no YES", "'yes', 'YES' as different labels, in lines 2, 4"),
        ("1/2/24 3/4/24", "a date such as"),
    ],
)
def test_doubtful_text_warns_unless_it_is_named_as_text(tmp_path, cells, message):
    (path := tmp_path / "a.csv").write_text("\n".join(["a", *cells.split()]))
    with pytest.warns(bnp.BayesnpWarning, match=message):
        table_files.read(str(path))
    assert table_files.read(str(path), ["a"])["a"].tolist() == cells.split()


@pytest.mark.parametrize(
    ("cells", "labels"),
    [
        ("123456789012345678 123456789012345679", None),
        ("007 12", None),
        ("1.1 1.10", None),
        ("1e3 1000", None),
        ("2024-01-31 2024-02-01", None),
        (" ".join([*map(str, range(12)), "A1"]), None),
        ("10 9", [10, 9]),
        ("1 1.0 0", [1, 1, 0]),
        ("TRUE false", [True, False]),
    ],
)
def test_labels_stay_text_unless_numbers_lose_nothing(read, cells, labels):
    content = "\n".join(["id", *cells.split()]).encode()
    assert read(content, labels=["id"])["id"].tolist() == (labels or cells.split())


def test_dates_keep_whether_they_had_a_zone(read):
    assert read(b"at\n2024-01-31T09:00+09:00\n")["at"][0] == pd.Timestamp("2024-01-31", tz="UTC")
    with pytest.warns(bnp.BayesnpWarning, match="zone in line 2 and none in line 3"):
        read(b"at\n2024-01-31T09:00Z\n2024-01-31 10:00\n")
