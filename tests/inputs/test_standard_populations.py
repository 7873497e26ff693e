"""Age bands as people write them, and weights by stratum."""

# ruff: noqa: RUF001

import numpy as np
import pandas as pd
import pytest

from sdalgcp_dask.errors import FitWarning, InputError
from sdalgcp_dask.inputs.strata.ages import STANDARDS, parse_band, parse_bands
from sdalgcp_dask.inputs.strata.values import read_standard

SPELLINGS = {
    (0, 5): ["0-4", "0 to 4", "00_04", "0\u20134", "0 - 4 years", "Aged 0-4", "<5", "under 5", "[0, 5)", "Y_LT5"],
    (0, 1): ["Under 1", "<1", "< 1 year", "0", 0, "00 years", "Less than 1 year"],
    (5, 10): ["5-9", "05-09 yrs", "Y5-9", "age_5_9", "5 to 9 years of age"],
    (85, np.inf): ["85+", "85 and over", "85+ years", "85 years and older", "85_plus", ">=85", "over 84", "Y_GE85"],
}
BY_SEX = [(age, sex) for age in ("0-64", "65+") for sex in (1, 2)]


def weights(standard, ages):
    return read_standard(standard, ["age"], [(age,) for age in ages]).weights


def test_spellings_of_one_band_agree():
    for band, spellings in SPELLINGS.items():
        assert [parse_band(text) for text in spellings] == [band] * len(spellings)


@pytest.mark.parametrize(
    "levels",
    [
        "Menos de 5 años|De 5 a 9 años|De 10 a 14 años|15 y más años",
        "Moins de 5 ans|5 à 9 ans|10 à 14 ans|15 ans ou plus",
        "unter 5 Jahre|5 bis unter 10 Jahre|10 bis unter 15 Jahre|15 Jahre und mehr",
        "0 a 4 anos|5 a 9 anos|10 a 14 anos|15 anos e mais",
        "5 yaş altı|5-9 yaş|10-14 yaş|15 yaş ve üzeri",
        "0～4歳|5～9歳|10～14歳|15歳以上",
        "до 5 лет|5–9 лет|10–14 лет|15 лет и старше",
        "Under.5|5.9|X10.14|X15.",
        "0-4|05-Sep|Oct-14|15+",
        "0-5|5-10|10-15|15+",
        "(-1, 4]|(4, 9]|(9, 14]|(14, 120]",
        "(-0.001, 4.0]|(4.0, 9.0]|(9.0, 14.0]|(14.0, inf]",
        "[0,4]|(4,9]|(9,14]|(14,Inf]",
        "[0.0, 5.0)|[5.0, 10.0)|[10.0, 15.0)|[15.0, inf)",
        "0004|0509|1014|15+",
        "A00-A04|A05-A09|A10-A14|A15+",
        "0|5|10|15",
        "-4|5-9|10-14|15-",
        "٠-٤|٥-٩|١٠-١٤|١٥+",
        "age0|age5|age10|age15plus",
        "0-59 months|5-9 years|10-14 years|Over 14",
    ],
)
def test_bands_in_any_language_or_code(levels):
    assert parse_bands(levels.split("|")[::-1]) == [(15, np.inf), (10, 15), (5, 10), (0, 5)]


@pytest.mark.parametrize("last", [90, "90+", "90 y más"])
def test_finer_ages_share_their_band_as_its_people_do(last):
    people = np.arange(200.0, 109, -1)
    found = read_standard("us2000", ["age"], [(age,) for age in (*range(90), last)], people).weights
    bands = np.add.reduceat(found, [0, 1, *range(5, 90, 5)])
    np.testing.assert_allclose(bands, np.array(STANDARDS["us2000"]) / 1e6)
    np.testing.assert_allclose(found[5:10] / bands[2], people[5:10] / people[5:10].sum())


def test_strata_that_a_standard_does_not_name_keep_their_shares_but_the_sexes_are_equal():
    labels = [(race, sex, age) for age in ("0-64", "65+") for sex in "fm" for race in ("many", "few")]
    people = np.array([90, 10, 40, 10, 19, 1, 8, 2])
    shares = np.array([0.9, 0.1, 0.8, 0.2, 0.95, 0.05, 0.8, 0.2]) / 2 * np.repeat([0.805, 0.195], 4)
    for standard in ("esp2013", {"0-64": 805, "65+": 195}):
        found = read_standard(standard, ["race", "gender", "age"], labels, people)
        np.testing.assert_allclose(found.weights, shares)
        assert found.columns == ("gender", "age")
        assert found.description.endswith("for gender and age but not race")
    unknown = read_standard({"all": 1}, ["age", "sex"], [("all", sex) for sex in "fmu"], np.array([60, 38, 2]))
    np.testing.assert_allclose(unknown.weights, [0.49, 0.49, 0.02])


def test_the_standards_have_their_published_totals():
    assert [sum(people) for people in STANDARDS.values()] == [100_000, 1_000_000, 1_000_000]


@pytest.mark.parametrize(("standard", "old"), [("esp2013", 0.195), ("who2000", 0.082322), ("us2000", 0.126386)])
def test_wide_bands_sum_the_standards_own(standard, old):
    np.testing.assert_allclose(weights(standard, ["65+", "0-64"]), [old, 1 - old])


def test_the_sexes_share_a_band_equally():
    swapped = [label[::-1] for label in BY_SEX]
    np.testing.assert_allclose(
        read_standard("esp2013", ["sex", "band"], swapped).weights, [0.4025, 0.4025, 0.0975, 0.0975]
    )


def test_some_ages_alone_are_standardised_with_a_warning():
    with pytest.warns(FitWarning, match="ages 0 to 74"):
        np.testing.assert_allclose(weights("esp2013", ["0-64", "65-74"]), np.array([805, 105]) / 910)


@pytest.mark.parametrize(
    ("ages", "message"),
    [
        (["0-17", "18+"], "'0-17', '18\\+'.* cannot be matched"),
        (["0-84", "85-89"], "'85-89'.* cannot be matched"),
        (list(range(1, 20)), "numbers of bands"),
        (["0-4", "10+"], "'0-4' and '10\\+'.* gap"),
        (["0-9", "5+"], "'0-9' and '5\\+'.* overlap"),
        (["0-4", "5+", "Unknown"], "has 'Unknown'"),
        (["0-4", "2024-05-09", "10+"], "spreadsheet"),
    ],
)
def test_bands_that_do_not_fit_are_refused_by_name(ages, message):
    with pytest.raises(InputError, match=message):
        weights("us2000", ages)


def test_weights_may_be_given_in_any_usual_form():
    pairs = dict(zip(BY_SEX, (4, 3, 2, 1), strict=True))
    nested = {"0-64": {"1": 4, "2": 3}, "65+": {"1": 2, "2": 1}}
    series = pd.Series(pairs).rename_axis(["age", "sex"])
    for given in (pairs, nested, series, series.swaplevel(), {key[::-1]: value for key, value in pairs.items()}):
        np.testing.assert_allclose(read_standard(given, ["age", "sex"], BY_SEX).weights, [0.4, 0.3, 0.2, 0.1])
    np.testing.assert_allclose(
        read_standard({"65+": 1, "0-64": 4}, ["age", "sex"], BY_SEX).weights, [0.4, 0.4, 0.1, 0.1]
    )


@pytest.mark.parametrize(
    ("standard", "message"),
    [
        ({"0-64": 1}, r"lacks '65\+'"),
        ({"0-64": 1, "65+": 1, "85+": 1}, r"has no '85\+'"),
        ({"0-64": -1, "65+": 1}, "number from 0"),
        ({"0-64": 0, "65+": 0}, "positive number"),
        ("esp1976", "must be 'esp2013'"),
    ],
)
def test_bad_weights_are_refused(standard, message):
    with pytest.raises(InputError, match=message):
        read_standard(standard, ["age", "sex"], BY_SEX)


def test_keys_that_fit_two_columns_are_refused():
    with pytest.raises(InputError, match="more than one of sex, race"):
        read_standard({1: 3, 2: 1}, ["sex", "race"], [(sex, race) for sex in (1, 2) for race in (1, 2)])


def test_a_last_band_that_ends_at_99_has_no_end():
    closed, endless = (read_standard("esp2013", ["age"], [("0-84",), (old,)]) for old in ("85-99", "85+"))
    np.testing.assert_array_equal(closed.weights, endless.weights)


def test_sexes_that_are_coded_are_known_by_their_columns_name():
    labels = [("all", 1), ("all", 2)]
    for name in ("koen", "p\u0142e\u0107", "\u6027\u522b"):
        assert read_standard({"all": 1}, ["age", name], labels, np.array([3, 1])).weights.tolist() == [0.5, 0.5]
    with pytest.warns(FitWarning, match="name that column 'sex'"):
        assert read_standard({"all": 1}, ["age", "v2"], labels, np.array([3, 1])).weights.tolist() == [0.75, 0.25]
