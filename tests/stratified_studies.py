"""A small table by age and sex, made without the package."""

import numpy as np
import pandas as pd
from studies import lattice

AGES = {"Under 15": 0.3, "15-64": 1.0, "65+": 5.0}
STRATA = ["age", "sex"]


def by_age_and_sex(side=6, seed=0, rate=0.01, theta=None, years=None):
    """The polygons, which hold ``x``, and the table. The mix of ages differs between regions."""
    rng = np.random.default_rng(seed)
    regions = lattice(side, seed).drop(columns=["cases", "pop"])
    axes = {"id": regions["id"], **({"year": years} if years else {}), "age": list(AGES), "sex": ["f", "m"]}
    table = pd.MultiIndex.from_product(list(axes.values()), names=list(axes)).to_frame(index=False)
    table["pop"] = rng.integers(50, 900, len(table))
    x = table["id"].map(regions.set_index("id")["x"])
    is_male = table["sex"] == "m"
    rates = rate * table["age"].map(AGES) * np.exp(0.3 * x + is_male * (0.4 + 0.2 * x))
    noise = 1 if theta is None else rng.gamma(theta, 1 / theta, len(table))
    table["cases"] = np.minimum(rng.poisson(table["pop"] * rates * noise), table["pop"])
    return regions, table
