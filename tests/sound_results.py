"""What must hold of every result."""

import numpy as np


def assert_sound(result):
    for name, values in result.data_vars.items():
        if name not in ("observed", "sir"):
            assert np.isfinite(values).all(), name
        if f"{name}_lower" in result:
            assert (result[f"{name}_lower"] <= values).all(), name
            assert (values <= result[f"{name}_upper"]).all(), name
