"""Telling a fill that nothing declares from a value."""

import numpy as np
import pytest

from sdalgcp_dask.covariates.fill_values import blank, packed_fills, survey, undeclared_fills


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("fill", [-9999, -999.9, 65535, -3.4e38, 9.96921e36, 1e20])
def test_a_customary_fill_far_from_the_data_is_blanked(fill, dtype):
    values = np.array([3, fill, np.nan, -20, 41, fill], dtype)
    blank(values, undeclared_fills([survey(values[:2]), survey(values[2:])]))
    np.testing.assert_array_equal(values, [3, np.nan, np.nan, -20, 41, np.nan])


def test_a_customary_number_among_the_data_of_another_block_is_a_value():
    shelf = survey(np.array([-999.0, -3, 10]))
    assert undeclared_fills([shelf]) == (-999,)
    assert undeclared_fills([shelf, survey(np.array([-4000.0, -1200]))]) == ()


def test_the_peak_of_data_stretched_over_a_packed_type_is_no_fill():
    assert packed_fills([survey(np.array([-32766.0, -30000, -2000, 32767]))]) == ()
    assert packed_fills([survey(np.array([-300.0, 500, 32767]))]) == (32767,)
