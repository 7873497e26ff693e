"""Warnings about the level of the whole map."""

import numpy as np
import pytest
from studies import lattice, quick_fit


def warnings_of(regions):
    return " ".join(quick_fit(regions).warnings)


def with_cases(cases):
    regions = lattice().assign(cases=0)
    regions.loc[5 + 8 * np.arange(len(cases)), "cases"] = cases
    return regions


@pytest.mark.parametrize("cases", [[200], [200, 50, 30]])
def test_an_outbreak_in_a_few_regions_names_the_intercept(cases):
    assert "barely identify Intercept apart from sigma2" in warnings_of(with_cases(cases))


def test_a_term_far_from_zero_does_not_make_the_intercept_vague():
    regions = lattice()
    fit = quick_fit(regions.assign(x=regions["x"] + 2000))
    assert fit.params["se"]["Intercept"] > 10
    assert "Intercept" not in " ".join(fit.warnings)


def test_very_few_cases_are_pointed_out():
    assert "at most 3 in all" in warnings_of(with_cases([1, 1, 1]))
    assert "in all" not in warnings_of(lattice())
