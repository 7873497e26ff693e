"""Marks, flags, absent rows, codes and offsets."""

import numpy as np
import pandas as pd
import pytest
from published import (
    CLEAN,
    POLYGONS,
    SERIES,
    as_is,
    assert_reads_as,
    assert_same_arrays,
    read,
    refusal,
    said,
    with_cells,
)

import sdalgcp_dask as sda
from sdalgcp_dask.inputs.exposure import with_exposure

NAN = np.nan
MANY = CLEAN[["id", "pop"]].merge(pd.DataFrame({"when": range(1990, 2020)}), how="cross")
MANY["cases"] = np.random.default_rng(0).poisson(MANY["pop"] / 500)


def first_counts(request, count=1):
    data = request.data
    return [(data.low[place, 0, 0], data.high[place, 0, 0]) for place in data.regions.places[:count]]


@pytest.mark.parametrize(
    ("interval", "wordings"),
    [
        ((0, 4), ["<5", "<= 4", "\u22644", "4 or fewer", "4 or less", "Less than 5", "fewer than 5", "under 5", "<5*"]),
        ((0, 4), ["up to 4", "at most 4", "(<5)", "4 and under", "fewer than 5 cases", "=<4"]),
        ((1, 9), ["1-9", "1 to 9", "between 1 and 9", "1\u20139", "[1-9]", "1..9", "1 a 9", "1 bis 9"]),
        ((NAN, NAN), ["Not available", "no data", "N/A", "n.a.", "Data not available"]),
    ],
)
def test_wordings_of_an_interval(interval, wordings):
    found = first_counts(read(with_cells("cases", *wordings)), len(wordings))
    np.testing.assert_array_equal(found, [interval] * len(wordings))


@pytest.mark.parametrize(
    "flag", [" p", "p", "*", " (e)", " [r]", "\u2020", " ep", " (Unreliable)", " [note 2]", "\u00b9", " 1)", "(1)"]
)
def test_a_flag_is_named_and_its_number_kept(flag):
    request = assert_reads_as(with_cells("cases", f"1 234{flag}"), with_cells("cases", 1234))
    assert f"flag after the number in 1 rows: {flag.strip()!r}" in said(request)


@pytest.mark.parametrize("cell", ["5k", "2 m", "5%", "1O", "10+", ">100", "10 or more", "9-1"])
def test_what_is_no_flag_or_bounded_interval_is_refused(cell):
    with pytest.raises(sda.InputError, match="A00"):
        read(with_cells("cases", cell), suppressed=(1, 4))


def test_each_mark_has_its_own_meaning():
    table = with_cells("cases", "C", ":", "-", -1, None, "<5", "10+")
    meanings = {"c": (1, 4), ":": "missing", "-": 0, -1: [5, 9], "": (0, 2), "<5": (1, 4), "10+": (10, 500)}
    expected = [(1, 4), (NAN, NAN), (0, 0), (5, 9), (0, 2), (1, 4), (10, 500)]
    np.testing.assert_array_equal(first_counts(read(table, suppressed=meanings), 7), expected)
    assert first_counts(read(with_cells("cases", -1.0), suppressed={"-1": (1, 4)})) == [(1, 4)]
    two = with_cells("cases", "c", ":")
    assert "the mark ':' may mean 'not available'" in refusal(two, suppressed=(1, 4))
    for suppressed, message in [({"c": (1, 4)}, "':'.*does not say"), ({"c": "few"}, "'c' must stand for")]:
        with pytest.raises(sda.InputError, match=message):
            read(two, suppressed=suppressed)


@pytest.mark.parametrize(("absent", "most", "cell"), [("zero", 0, 0), ((0, 2), 2, "0-2")])
def test_absent_rows_stand_for_what_is_said(absent, most, cell):
    regions = POLYGONS.merge(CLEAN.drop(columns="cases"))
    full = SERIES[["id", "when", "cases"]]
    listed = full[full["cases"] > most]
    expected = read(
        full.assign(cases=full["cases"].astype(object).where(full["cases"] > most, cell)), regions, time="when"
    )
    assert len(listed) < len(full)
    for table in (listed, listed.set_index(["id", "when"]).to_xarray()):
        assert_same_arrays(read(table, regions, time="when", absent=absent).data, expected.data)
    gapped = listed[listed["when"] != 2012]
    if absent == "zero":
        assert 'give absent="zero"' in refusal(listed, regions, time="when")
        assert "no row at all in the table: 2012" in refusal(gapped, regions, time="when", absent=absent)
    else:
        assert read(gapped, regions, time="when", absent=absent).data.high[:, 2, 0].tolist() == [most] * 12
    assert len(read(as_is(gapped, "when"), regions, time="when", absent=absent).data.times) == 3
    assert np.isnan(read(listed, regions, time="when", absent="missing").data.low).sum() == len(full) - len(listed)


def test_rows_that_an_agency_leaves_out_are_not_taken_for_missing():
    table = MANY[MANY["cases"] >= 10]
    assert "give absent=(0, 9)" in refusal(table, formula="cases ~ 1", time="when")
    assert "have no row" in said(read(MANY.sample(frac=0.7, random_state=0), formula="cases ~ 1", time="when"))


@pytest.mark.parametrize(("bound", "most"), [("<5", 4), ("<10", 9), ("3 or fewer", 3), ("<1", 0)])
def test_a_bound_beside_printed_zeros_starts_at_one(bound, most):
    assert first_counts(read(with_cells("cases", bound, 0))) == [(min(1, most), most)]
    assert first_counts(read(with_cells("cases", bound, "-"), suppressed={"-": 0})) == [(min(1, most), most)]
    assert first_counts(read(with_cells("cases", bound, 0), suppressed=(0, 4))) == [(0, most)]


@pytest.mark.parametrize("blank", [None, "NA"])
def test_empty_cells_that_stand_for_small_counts_are_not_dropped(blank):
    counts = (MANY["cases"] // 3).astype(object)
    options = {"formula": "cases ~ 1", "time": "when"}
    hidden = MANY.assign(cases=counts.mask(counts.between(1, 4), blank))
    assert_reads_as(hidden, MANY.assign(cases=counts.mask(counts.between(1, 4), "*")), suppressed=(1, 4), **options)
    assert "suppressed={'': (1, 4)}" in refusal(hidden, **options)
    assert np.isnan(read(hidden, suppressed={"": "missing"}, **options).data.low).any()
    assert "suppressed={'': 0}" in refusal(MANY.assign(cases=counts.mask(counts == 0, blank)), **options)
    assert np.isnan(
        read(MANY.assign(cases=counts.mask(MANY.index % 7 == 0)), suppressed=(1, 4), **options).data.low
    ).any()
    assert "are empty" in refusal(
        with_cells("cases", None, table=CLEAN.assign(cases=range(500, 512))), suppressed=(1, 4)
    )


def test_absent_is_refused_where_it_cannot_be_honoured():
    with pytest.raises(sda.InputError, match=r"'x'.*Put this column on the polygons"):
        read(SERIES[1:], time="when", absent="zero")
    with pytest.raises(sda.InputError, match="needs a table or time="):
        read(None, POLYGONS.merge(CLEAN), absent="zero")
    with pytest.raises(sda.InputError, match="absent must be"):
        read(CLEAN, absent="none")


@pytest.mark.parametrize("code", [-999, -9999, -999.9, -666666666, -222222222, -32768, 1e20, 9.969209968386869e36])
@pytest.mark.parametrize("column", ["x", "pop"])
def test_a_code_for_no_value_is_never_fitted(column, code):
    with pytest.raises(sda.InputError, match=f"missing in 1 rows: A00. It holds {code:.10g}".replace("+", r"\+")):
        read(with_cells(column, code))


@pytest.mark.parametrize(("column", "code"), [("x", 9999), ("x", -99), ("cases", 9999), ("pop", 9999999)])
def test_a_number_that_may_be_a_code_is_refused_unless_it_is_meant(column, code):
    table = with_cells(column, code)
    assert f"{code} in 1 rows" in refusal(table)
    data = read(as_is(table, column)).data
    assert code in data.columns.get(column, data.low)
    assert read(None, as_is(POLYGONS.merge(table), column)).data.low.shape == (12, 1, 1)


def test_a_code_within_the_range_of_a_column_shows_by_repeating():
    table = MANY.assign(x=np.random.default_rng(0).gamma(1, 8000, len(MANY)))
    for code in (9999, -1):
        assert f"{code} in 3 rows" in refusal(with_cells("x", *[code] * 3, table=table), time="when")
    assert not said(read(with_cells("x", 9999, table=table), time="when"))


def test_numbers_among_their_like_are_no_codes():
    assert not said(read(with_cells("pop", 9999)))
    assert not said(read(with_cells("x", -999, -2500, 1800)))


@pytest.mark.parametrize(
    ("offset", "advice"),
    [("E", "offset(log(E))"), ("I(pop / 100)", "offset(log(I(pop / 100)))"), ("log10(pop)", "natural logarithm")],
)
def test_an_offset_that_is_no_logarithm_is_refused(offset, advice):
    request = read(CLEAN.assign(E=CLEAN["pop"] / 500), formula=f"cases ~ offset({offset})")
    with pytest.raises(sda.InputError) as caught:
        with_exposure(request.data, request.notes)
    assert advice in str(caught.value)


def test_rates_are_not_taken_for_counts():
    counts = np.random.default_rng(0).poisson(CLEAN["pop"] / 50)
    rates = CLEAN.assign(cases=1000 * counts / CLEAN["pop"])
    assert "If they are rates" in refusal(rates)
    for table in (as_is(rates, "cases"), CLEAN.assign(cases=counts / 7.1)):
        assert "fractional" in said(read(table))


def test_an_offset_may_be_said_to_be_a_logarithm():
    request = read(CLEAN.assign(E=CLEAN["pop"] / 500), formula="cases ~ offset(log(exp(E)))")
    np.testing.assert_allclose(with_exposure(request.data, request.notes)[1], request.data.cell_columns["E"])


@pytest.mark.parametrize("left", ["cbind(cases, pop - cases)", "cases | trials(pop)", "cases / pop"])
def test_other_programs_binomial_responses_are_told_of_trials(left):
    assert "trials=" in refusal(CLEAN, formula=f"{left} ~ x")


def test_a_column_of_logarithms_is_quiet_and_one_of_people_is_refused():
    request = read(CLEAN.assign(lp=np.log(CLEAN["pop"])), formula="cases ~ offset(lp)")
    with_exposure(request.data, request.notes)
    assert not said(request)
    request = read(CLEAN.assign(people=CLEAN["pop"]), formula="cases ~ offset(people)")
    with pytest.raises(sda.InputError, match=r"offset\(log\(people\)\)"):
        with_exposure(request.data, request.notes)


@pytest.mark.parametrize(("low", "high"), [(0.1, 1), (0.5, 3), (1, 2.5)])
def test_expected_counts_of_a_rare_disease_need_their_logarithm(low, high):
    for rng in map(np.random.default_rng, range(5)):
        expected = rng.uniform(low, high, len(CLEAN))
        table = CLEAN.assign(E=expected, logs=np.log(expected), cases=rng.poisson(expected))
        request = read(table, formula="cases ~ offset(E)")
        with pytest.raises(sda.InputError, match=r"offset\(log\(E\)\)"):
            with_exposure(request.data, request.notes)
        request = read(table, formula="cases ~ offset(logs)")
        with_exposure(request.data, request.notes)


def test_a_column_of_logarithms_is_not_logged_again_nor_to_base_ten():
    table = CLEAN.assign(cases=CLEAN["pop"] // 50, a=np.log(CLEAN["pop"]), b=np.log10(CLEAN["pop"]))
    assert "write offset(a)" in refusal(table, formula="cases ~ offset(log(a))")
    assert "write offset(log(10**b))" in refusal(table, formula="cases ~ offset(b)")
    for offset in ("a", "log(10**b)"):
        np.testing.assert_allclose(
            read(table, formula=f"cases ~ offset({offset})").data.exposure().sum(), table["pop"].sum()
        )
    assert not said(read(as_is(table, "b"), formula="cases ~ offset(b)"))


def test_expected_counts_are_not_multiplied_by_the_people():
    people = np.geomspace(2000, 50_000, len(CLEAN)).round()
    table = CLEAN.assign(pop=people, E=people / 500, fair=people / 500, cases=people // 500, days=30, share=0.9)
    for offset in ("log(pop)) + offset(log(E)", "log(pop * fair)"):
        assert "expected counts" in refusal(table, formula=f"cases ~ offset({offset})")
    read(as_is(table, "E"), formula="cases ~ offset(log(pop * E))")
    for offset in ("log(pop)) + offset(log(days)", "log(E * share)"):
        read(table, formula=f"cases ~ offset({offset})")
