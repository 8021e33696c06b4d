"""Dates and times in files, in the forms that people save them in."""

import datetime

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayesnp as bnp
from bayesnp.inputs import typed_cells

FORMS = {
    "ymd": ["%Y/%m/%d", "%Y.%m.%d", "%Y年%m月%d日", "%Y-%b-%d", "%Y/%m/%d 00:00:00"],
    "dmy": ["%d.%m.%Y", "%d/%m/%Y", "%d-%m-%Y", "%d %b %Y", "%d%b%Y", "%d. %m. %Y", "%d-%b-%y"],
    "mdy": ["%m/%d/%Y", "%m/%d/%y", "%B %d, %Y", "%A, %B %d, %Y", "%m/%d/%Y 12:00 AM"],
}


def read(*cells, order=None):
    lines = list(enumerate([["id", "day"], *(["1", cell] for cell in cells)], 1))
    return typed_cells.as_frame("a.csv", lines, (), None, order)["day"]


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.lists(st.dates(datetime.date(1950, 1, 1), datetime.date(2027, 1, 1)), min_size=1))
@pytest.mark.parametrize(("order", "form"), [(k, form) for k in FORMS for form in FORMS[k]])
def test_every_form_gives_the_dates(order, form, days):
    settled = [*days, datetime.date(2024, 1, 31)]
    for dates, option in (days, order), (settled, None):
        assert read(*(day.strftime(form) for day in dates), order=option).dt.date.tolist() == dates


@pytest.mark.parametrize("cells", [("01/02/2024", "03/04/2024"), ("31/01/24", "15/02/24")])
def test_an_open_order_is_never_guessed(cells):
    with pytest.warns(bnp.BayesnpWarning, match="Give --date-order"):
        assert read(*cells).tolist() == list(cells)
    assert read(*cells, order="dmy").dt.year.tolist() == [2024, 2024]


@pytest.mark.parametrize(
    "cells",
    [
        ("2024-01-31", "2024-02-01", "unknown"),
        ("2024-01-31", "2024-02-01", "2024-02-30"),
        ("31.01.2024", "01.02.2024", "30.02.2024"),
        ("31/01/2024", "30/01/2024", "01/29/2024"),
        ("31 Jan 2024", "1 Feb 2024", "1 Fbr 2024"),
    ],
)
def test_the_bad_line_is_named(cells):
    with pytest.raises(bnp.InputError, match=f"'{cells[2]}' in line 4"):
        read(*cells)


def test_times_and_years_of_two_digits():
    assert read("1/31/2024 1:05 PM")[2] == pd.Timestamp("2024-01-31 13:05")
    assert read("08:30", "25:00:01", "12:10 AM").tolist() == [30_600, 90_001, 600]
    assert read("1:10", "1:20").tolist() == ["1:10", "1:20"]
    assert read("45-67-89", "98-76-54").tolist() == ["45-67-89", "98-76-54"]
    with pytest.warns(bnp.BayesnpWarning, match="line 3, which is read as 2029"):
        assert read("31-Jan-55", "31-Jan-29").dt.year.tolist() == [1955, 2029]


def test_a_word_among_dates_in_memory_is_named():
    days = [*pd.date_range("2024-01-01", periods=3)] * 4
    with pytest.raises(bnp.InputError, match="holds dates, but other values in row 12: 'soon'"):
        bnp.BART().fit(pd.DataFrame({"day": [*days, "soon"]}), range(13))
