"""A long series as curves and a few maps."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from studies import lattice, panel, quick_fit

import sdalgcp_dask as sda

REGIONS = lattice(3).drop(columns="cases")
MONTHS = pd.date_range("2001-01-01", periods=40, freq="MS")
LASTING = np.exp(np.linspace(-1, 1, 9))
TABLE = panel(REGIONS.assign(pop=REGIONS["pop"] * LASTING), range(40)).assign(year=np.tile(MONTHS, 9))[1:]
TOTALS = TABLE.groupby("year")["cases"].sum()


@pytest.fixture(scope="module")
def fit():
    yield quick_fit(REGIONS, table=TABLE, id="id", time="year", persistent=True)
    plt.close("all")


def test_the_curves_are_the_totals_and_the_regions_own(fit):
    whole, largest, *others = fit.plot("series")
    assert len(others) == 3
    predicted = fit.predict()
    counted = predicted["observed"].notnull()
    np.testing.assert_array_equal(whole.lines[0].get_ydata(), TOTALS)
    np.testing.assert_allclose(whole.lines[1].get_ydata(), predicted["fitted"].where(counted).sum("region"))
    band = pd.DataFrame(whole.collections[0].get_paths()[0].vertices).groupby(0)[1].agg(np.ptp)
    lower, upper = fit.sample(2000)["fitted"].where(counted).sum("region").quantile([0.025, 0.975], "draw")
    assert np.mean(band.to_numpy() / (upper - lower)) == pytest.approx(1, abs=0.05)
    most = TABLE.groupby("id")["cases"].sum().idxmax()
    assert largest.get_title("left") == f"{most} (most cases)"
    np.testing.assert_allclose(largest.lines[1].get_ydata(), predicted["fitted"].sel(region=most))


def test_a_long_series_gets_six_maps_with_its_peak_among_them(fit):
    titles = [pd.Timestamp(ax.get_title()) for ax in fit.plot()]
    assert len(titles) == 6
    assert {MONTHS[0], TOTALS.idxmax(), MONTHS[-1]} <= set(titles)
    assert [pd.Timestamp(ax.get_title()) for ax in fit.plot(time=["2001-03", "2002-01"])] == list(MONTHS[[2, 12]])


def test_the_report_has_the_curves_and_the_highest_bound(fit, tmp_path):
    page = fit.report(tmp_path / "report.html").read_text("utf-8")
    assert "Over time" in page
    assert "What persists" in page
    assert "6 of the 40 times" in page
    region, time = fit.predict()["relative_risk_lower"].to_series().idxmax()
    assert f"<tr><th>{region}</th><td>{time:%b %Y}" in page.split("<h2>Highest risks")[1]


def test_what_persists_is_one_map(fit):
    np.testing.assert_allclose(fit.plot("persistent_rr").collections[0].get_array(), fit.predict()["persistent_rr"])
    assert np.corrcoef(np.log(fit.predict()["persistent_rr"]), np.log(LASTING))[0, 1] > 0.8
    with pytest.raises(sda.InputError, match="same at all times"):
        fit.plot("persistent_rr", time=MONTHS[0])


def test_a_series_needs_times():
    with pytest.raises(sda.InputError, match="no times"):
        quick_fit(lattice(3), spatial=False).plot("series")


def test_a_curve_breaks_at_a_gap_in_the_times():
    table = TABLE[~TABLE["year"].isin(MONTHS[10:16])]
    fitted = quick_fit(REGIONS, table=table, id="id", time="year", spatial=False).plot("series")[0].lines[1]
    assert np.flatnonzero(np.isnan(fitted.get_ydata())).tolist() == [10]
