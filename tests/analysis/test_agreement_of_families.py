"""With strata, families, groups and priors in any mix, results of hard data are sound and agree with each other."""

import numpy as np
import pytest
from sound_results import assert_sound
from stratified_studies import STRATA, by_age_and_sex
from studies import SIDE, raster

import sdalgcp_dask as sda
from sdalgcp_dask.families.family import FAMILIES

ACROSS = 6  # regions
CELLS = 4  # across a region
YEARS = [2001, 2002, 2003]


def harden(table, kind, rng):
    """The table with one kind of hard data."""
    place = table["id"].astype(int)
    is_young = table["age"] == "Under 15"
    cases = table["cases"]
    match kind:
        case 0:
            return table.assign(cases=cases.where(~is_young, 0))
        case 1:
            return table.assign(cases=cases.astype(str).where(cases >= 5, "<5"))
        case 2:
            return table.assign(cases=cases.where((rng.random(len(table)) > 0.2) & (place != 3)))
        case 3:
            return table.assign(cases=cases.where(place % 9 > 0, table["pop"]))
        case 4:
            return table.assign(cases=cases * 10_000, pop=table["pop"] * 10_000)
        case 5:
            return table[is_young == (place % 2 == 0)]
        case 6:
            return table.assign(cases=cases.where(place % 6 > 0, 0))
    is_empty = (rng.random(len(table)) < 0.2) | (place == 3)
    return table.assign(cases=cases.where(~is_empty, 0), pop=table["pop"].where(~is_empty, 0))


def hard_study(seed):
    """Any 24 seeds in a row pair each family with each kind of hard data. The other options are random."""
    rng = np.random.default_rng([seed, 18])
    family = list(FAMILIES)[seed % 3]
    years = YEARS if rng.random() < 0.3 else None
    regions, table = by_age_and_sex(ACROSS, seed, rng.choice([0.002, 0.02]), rng.choice([None, 3]), years)
    regions["district"] = np.where(regions.index == 7, "alone", np.array(list("abcdef"))[regions.index % 6])
    regions["z"] = rng.uniform(0, 10, len(regions))
    table = harden(table, seed % 8, rng)
    options = {"family": family, "strata": STRATA, "nugget": rng.random() < 0.25, "spatial": rng.random() < 0.8}
    if rng.random() < 0.25:
        table = table.drop_duplicates(["id", "year"] if years else "id", keep="last")
        options["strata"] = None
    terms = ["x", rng.choice(["z", "(1 | district)", "smooth(z, k=5)", "district"])]
    if options["strata"] and rng.random() < 0.4:
        terms.append("x:sex")
    if years:
        options |= {"time": "year", "persistent": options["spatial"] and rng.random() < 0.3}
    if not options["nugget"] and rng.random() < 0.2:
        terms.append("(1 | id)")
    if family == "binomial":
        options["trials"] = "pop"
    else:
        terms.append("offset(log(pop))")
        if rng.random() < 0.3:
            options["rasters"] = {"w": raster(rng.normal(size=(ACROSS * CELLS,) * 2), SIDE / CELLS)}
            terms.append("w")
    if options["spatial"]:
        options["tilt_spatial"] = family != "binomial" and rng.random() < 0.2
        is_plain = terms[1] in ("z", "district") and not {"x:sex", "(1 | id)"} & {*terms}
        options["confounding"] = "restricted" if is_plain and not options["tilt_spatial"] else "none"
    options["priors"] = True if rng.random() < 0.2 else None
    control = sda.Control(points_per_region=9, draws=400, engine=str(rng.choice(["dense", "sparse"])))
    return f"cases ~ {' + '.join(terms)}", regions, table, options | {"id": "id", "control": control}


@pytest.mark.parametrize("seed", [3, 5, 6, 7, 8, 9, 14, 16, 17, 18, 23, 27, 29])
def test_results_of_hard_data_are_sound_and_agree(seed):
    formula, regions, table, options = hard_study(seed)
    fit = sda.fit(formula, regions, table, **options)
    assert fit.converged
    standard = {"Under 15": 1, "15-64": 3, "65+": 1} if options["strata"] else None
    predicted = fit.predict([1.0], standard=standard, counts=True)
    sample = fit.sample()
    same = fit.aggregate(regions, [1.0], standard=standard)
    whole = fit.aggregate(regions.dissolve(), standard=standard)
    scenario = fit.scenario({"x": "x - 0.5"})
    surface = fit.predict_surface(SIDE / CELLS, nugget=True).compute()
    for result in (predicted, sample, same, whole, scenario, surface, fit.residuals(), fit.effect("x")):
        assert_sound(result)

    for name in ("rate", "relative_risk", "adjusted_rr"):
        assert (abs(sample[name].mean("draw") - predicted[name]) <= 0.25 * predicted[f"{name}_se"]).all(), name
        np.testing.assert_allclose(same[name], predicted[name], rtol=1e-6)
    np.testing.assert_allclose(same["expected"], predicted["expected"], rtol=1e-6)
    np.testing.assert_allclose(whole["fitted"].sum("region"), predicted["fitted"].sum("region"), rtol=1e-6)
    np.testing.assert_allclose(surface["rate"].mean(["x", "y"]), predicted["rate"].mean("region"), rtol=0.03)
    np.testing.assert_allclose(scenario["fitted"] + scenario["attributable"], predicted["fitted"])
    if standard:
        error = predicted["standardised_rate_se"].to_numpy()
        assert (abs(same["standardised_rate"].to_numpy() - predicted["standardised_rate"]) <= 0.25 * error).all()
        np.testing.assert_allclose(same["standardised_rate_se"], error, rtol=0.3)
