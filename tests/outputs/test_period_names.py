"""Periods keep the names that they were given."""

import numpy as np
import pandas as pd
import pytest
from studies import lattice, panel, quick_fit

from sdalgcp_dask.outputs.periods import periods_of

REGIONS = lattice(2).drop(columns="cases")


def fit_at(times, **options):
    table = panel(REGIONS, range(len(times))).assign(when=list(times) * len(REGIONS))
    return quick_fit(REGIONS, table=table, id="id", time="when", spatial=False, **options)


@pytest.mark.parametrize(
    "names",
    [
        ["2019 Q3", "2019 Q4", "2020 Q1", "2020 Q2"],
        ["1996/97", "1997/98", "1998/99", "1999/00"],
        ["2001-2003", "2004-2006", "2007-2009", "2010-2012"],
        ["2020-W51", "2020-W52", "2020-W53", "2021-W01"],
        ["2018/19 Q2", "2018/19 Q3", "2018/19 Q4", "2019/20 Q1"],
    ],
)
def test_a_forecast_is_named_like_the_periods_before_it(names):
    fit = fit_at(names[:3])
    later = fit.forecast(REGIONS[["id"]].assign(when=names[3]))["time"].to_numpy()
    assert [period.name for period in periods_of(fit._data, np.append(fit._data.times, later))] == names


@pytest.mark.filterwarnings("ignore:.*are read as weeks")
def test_codes_are_spelled_out_and_dates_stay_dates():
    assert periods_of(fit_at([202251, 202252, 202301])._data)[2].phrase == "in 2023 week 1"
    assert periods_of(fit_at(pd.date_range("2020-03-02", periods=2, freq="7D"))._data)[0].phrase == (
        "in the week of 2020-03-02"
    )
    assert periods_of(fit_at(["2020-11", "2020-12"])._data)[1][:2] == ("2020-12", "Dec 2020")


@pytest.mark.filterwarnings("ignore:.*no row at all")
def test_listed_cases_are_named_by_the_period_that_counts_them_even_if_it_has_none():
    cases = pd.DataFrame({"id": REGIONS["id"], "day": ["2020-02-03", "2020-03-01", "2020-08-09", "2020-09-30"]})
    table = {"path": cases, "count": "cases", "time_format": "quarter"}
    fit = quick_fit(REGIONS, "cases ~ 1", table=table, id="id", time="day", spatial=False)
    assert [period.name for period in periods_of(fit._data)] == ["2020 Q1", "2020 Q2", "2020 Q3"]


def test_a_fit_that_was_stored_without_names_has_its_first_days():
    data = fit_at(["2019 Q3", "2019 Q4"])._data
    del data.facts["reading"]["time_names"]
    assert [period.name for period in periods_of(data)] == ["Jul 2019", "Oct 2019"]
