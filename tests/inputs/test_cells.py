"""Numbers and times, written in every usual way and read back."""

from datetime import date

import numpy as np
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st

import sdalgcp_dask as sda
from sdalgcp_dask.inputs.numbers import read_numbers
from sdalgcp_dask.inputs.tables import Table
from sdalgcp_dask.inputs.times import read_times

SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=60)
DAYS = st.lists(st.dates(date(1950, 1, 1), date(2090, 1, 1)), min_size=1, max_size=6)


def column(cells, **options):
    return Table(pd.DataFrame({"v": cells}, dtype=object), "t.csv", **options)


@SEEDED
@given(st.lists(st.floats(allow_nan=False), min_size=1, max_size=6))
def test_a_float_is_read_back_to_the_last_bit(values):
    assert list(read_numbers(column([repr(value) for value in values], delimiter=","), "v")) == values


@SEEDED
@given(
    st.lists(st.integers(-(10**11), 10**11), min_size=1, max_size=6),
    st.sampled_from([(".", ""), (".", ","), (",", ""), (",", "."), (",", "\u00a0"), (".", "'")]),
)
def test_decimal_and_thousands_marks_are_read_as_meant(hundredths, marks):
    style = str.maketrans({".": marks[0], ",": marks[1]})
    cells = [f"{value / 100:,.2f}".translate(style) for value in hundredths]
    assert list(read_numbers(column(cells), "v")) == [value / 100 for value in hundredths]


@SEEDED
@given(DAYS, st.sampled_from(["%Y-%m-%d", "%Y%m%d", "%Y/%m/%d", "%d %b %Y", "%B %d, %Y", "%Y-%m-%dT00:00:00Z"]))
def test_a_date_with_one_reading_is_read(days, style):
    found = read_times(column([day.strftime(style) for day in days]), "v")
    np.testing.assert_array_equal(found, np.array(days, "datetime64[s]"))


@SEEDED
@given(DAYS, st.sampled_from(["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y"]))
def test_the_order_of_day_and_month_is_shown_or_refused(days, style):
    settled = any(day.day > 12 for day in days) or all(day.day == day.month for day in days)
    try:
        found = read_times(column([day.strftime(style) for day in days]), "v")
    except sda.InputError as error:
        assert not settled
        assert "ambiguous" in str(error)
    else:
        assert settled
        np.testing.assert_array_equal(found, np.array(days, "datetime64[s]"))
