"""Workflows of several fits, the outputs that need strata or terms, and the atlas command."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from studies import FORMULA, QUICK, lattice, panel, raster_study

import sdalgcp_dask as sda
from sdalgcp_dask.cli import main
from sdalgcp_dask.errors import number

REGIONS = lattice(5)
CAUSES = ["Lip/oral cavity", "Lung", "lung"]
AGES = ["0-64", "65+"]
START = f"""store = "s.zarr"
[control]
points_per_region = 16
[model]
formula = "{FORMULA}"
regions = "regions.parquet"
id = "id"
"""
EACH = START + 'table = "causes.csv"\ntime = "year"\neach = "cause"\n'
STRATA = START + 'table = "ages.csv"\nstrata = "age"\n'


@pytest.fixture
def folder(tmp_path):
    REGIONS.drop(columns=["cases", "pop"]).assign(cleaner=REGIONS["x"] - 1).to_parquet(tmp_path / "regions.parquet")
    people = REGIONS[["id", "pop"]]
    causes = pd.concat(panel(REGIONS, (2001, 2002), seed).assign(cause=name) for seed, name in enumerate(CAUSES))
    causes = causes.merge(people)
    causes.to_csv(tmp_path / "causes.csv", index=False)
    causes[causes["year"] == 2002].assign(year=2003).drop(columns="cases").to_csv(tmp_path / "later.csv", index=False)
    ages = [lattice(5, 0, 10 + 30 * k)[["id", "pop", "cases"]].assign(age=age) for k, age in enumerate(AGES)]
    pd.concat(each.assign(pop=each["pop"] + k) for k, each in enumerate(ages)).to_csv(
        tmp_path / "ages.csv", index=False
    )
    return tmp_path


def run(folder, text, command="run"):
    (folder / "w.toml").write_text(text)
    return main([command, str(folder / "w.toml")])


def test_each_value_gets_its_files_and_one_atlas_has_them_all(folder, capsys):
    outputs = """[output]
params = "out/{name}.csv"
forecast = "later/{value}.csv"
forecast_table = "later.csv"
scenario = { path = "change/{name}.nc", changes = { x = "cleaner" } }
atlas = { path = "atlas.html", title = "Three causes", source = "A registry", hide_below = 5 }
"""
    assert run(folder, EACH + outputs) == 0
    printed = capsys.readouterr()
    assert "== Lip/oral cavity ==" in printed.out
    assert "cause: Lip/oral cavity: done" in printed.err
    assert len({path.name.lower() for path in (folder / "out").glob("*.csv")}) == 3
    table = {"path": folder / "causes.csv", "where": {"cause": CAUSES[0]}}
    alone = sda.fit(FORMULA, folder / "regions.parquet", table, "id", "year", control=QUICK)
    np.testing.assert_allclose(pd.read_csv(folder / "out/Lip-oral-cavity.csv")["estimate"], alone.params["estimate"])
    later = alone.forecast(table | {"path": folder / "later.csv"})
    np.testing.assert_allclose(pd.read_csv(folder / "later/Lip-oral-cavity.csv")["rate"], later["rate"][:, 0])
    with xr.open_dataset(folder / "change/Lip-oral-cavity.nc") as change:
        assert f"Lip-oral-cavity.nc: {number(change['total_attributable'].item())} (95%" in printed.out
        assert change["attributable_fraction"] == pytest.approx(
            1 - np.exp(-alone.params.loc["x", "estimate"]), abs=0.02
        )
    assert all(text in (folder / "atlas.html").read_text() for text in ("Three causes", "A registry", "oral cavity"))

    store = str(folder / "s.zarr")
    assert main(["atlas", store, "--out", str(folder / "all.html"), "--title", "Again", "--per", "1000"]) == 0
    assert all(text in (folder / "all.html").read_text() for text in ("Again", "oral cavity", "Lung"))
    assert main(["atlas", store, "--name", "Lung", "--out", str(folder / "one.html")]) == 0
    assert "oral cavity" not in (folder / "one.html").read_text()
    assert main(["atlas", store, "--name", "Skin", "--out", str(folder / "none.html")]) == 2
    assert not (folder / "none.html").exists()


def test_a_title_names_its_own_value(folder):
    outputs = '[output]\natlas = { path = "{name}.html", title = "Deaths from {value}" }'
    assert run(folder, EACH + "spatial = false\n" + outputs) == 0
    assert "Deaths from Lip/oral cavity" in (folder / "Lip-oral-cavity.html").read_text()


def test_plan_counts_the_rows_of_a_value_that_where_drops(folder, capsys):
    text = EACH.replace('"causes.csv"', '{ path = "causes.csv", where = { year = 2002 } }')
    assert run(folder, text, "plan") == 0
    assert "25 kept of 50" in capsys.readouterr().out


def test_a_value_that_is_refused_is_named_and_the_others_are_written(folder, capsys):
    causes = pd.read_csv(folder / "causes.csv", dtype={"id": str})
    causes.assign(cases=causes["cases"].where(causes["cause"] != "lung", 0)).to_csv(folder / "causes.csv", index=False)
    text = EACH + 'spatial = false\n[output]\nparams = "out/{name}.csv"'
    assert run(folder, text, "plan") == 2
    printed = capsys.readouterr()
    assert "no fit for cause = 'lung'" in printed.err
    assert "this job can use up to 2," in printed.out
    assert not (folder / "s.zarr").exists()
    assert run(folder, text) == 2
    assert "There is no fit for cause = 'lung'" in capsys.readouterr().err
    assert len(list((folder / "out").glob("*.csv"))) == 2


def test_a_model_that_fails_stops_no_other(folder, capsys):
    models = """[models.good]
[models.also]
nugget = true
[models.bad]
formula = "cases ~ x + I(2 * x) + offset(log(pop))"
[output]
comparison = "compared.csv"
"""
    assert run(folder, STRATA + models) == 2
    assert "There is no fit for the model bad" in capsys.readouterr().err
    assert list(pd.read_csv(folder / "compared.csv")["name"]) == ["good", "also"]
    assert main(["atlas", str(folder / "s.zarr"), "--out", str(folder / "a.html")]) == 2
    assert "Choose with --name" in capsys.readouterr().err


def test_the_outputs_of_strata_and_terms_are_those_of_the_methods(folder):
    outputs = """[output]
title = "Deaths <by> age"
standard = { "0-64" = 0.8, "65+" = 0.2 }
regions = ["risk.csv", { path = "given.csv", reference = 0.01 }]
baselines = "baselines.csv"
effects = ["main.csv", { path = "x.csv", variable = "x", at = [0.5, 1] }]
scenario = { path = "change.csv", changes = { x = "minimum(x, 0)" } }
report = "report.html"
aggregate = { path = "areas.csv", aggregate_to = "regions.parquet", aggregate_id = "id" }
"""
    assert run(folder, STRATA + outputs) == 0
    fit = sda.open_fit(folder / "s.zarr")
    wanted = {
        ("risk", "standardised_rate"): fit.predict(standard={"0-64": 0.8, "65+": 0.2})["standardised_rate"],
        ("given", "relative_risk"): fit.predict(reference=0.01)["relative_risk"],
        ("baselines", fit.baselines.columns[0]): fit.baselines.iloc[:, 0],
        ("main", "rate_ratio"): fit.effects()["rate_ratio"],
        ("x", "rate_ratio"): fit.effect("x", [0.5, 1])["rate_ratio"],
        ("change", "attributable"): fit.scenario({"x": "minimum(x, 0)"})["attributable"],
    }
    for (name, column), values in wanted.items():
        np.testing.assert_allclose(pd.read_csv(folder / f"{name}.csv")[column], values)
    assert "standardised_rate" in pd.read_csv(folder / "areas.csv")
    assert "Deaths &lt;by&gt; age" in (folder / "report.html").read_text()


def test_a_scenario_finds_its_raster_beside_the_workflow(folder):
    regions, z = raster_study(5)
    regions.to_parquet(folder / "regions.parquet")
    z.rio.to_raster(folder / "z.tif")
    (z - 1).rio.to_raster(folder / "less.tif")
    model = START.replace("~ x", "~ z") + 'spatial = false\nrasters = { z = "z.tif" }\n'
    assert run(folder, model + '[output]\nscenario = { path = "c.nc", changes = { z = "less.tif" } }') == 0
    slope = sda.open_fit(folder / "s.zarr").params.loc["z", "estimate"]
    with xr.open_dataset(folder / "c.nc") as change:
        assert change["attributable_fraction"] == pytest.approx(1 - np.exp(-slope), abs=0.01)


def test_a_forecast_takes_its_rasters_from_beside_the_workflow(folder):
    regions, z = raster_study(5)
    regions.drop(columns=["cases", "pop"]).to_parquet(folder / "regions.parquet")
    z.rio.to_raster(folder / "z.tif")
    (z - 1).rio.to_raster(folder / "less.tif")
    model = EACH.replace("~ x", "~ z") + 'spatial = false\nrasters = { z = "z.tif" }\n'
    outputs = """[output]
forecast_table = "later.csv"
forecast = ["same/{name}.csv", { path = "less/{name}.csv", forecast_rasters = { z = "less.tif" } }]
"""
    assert run(folder, model + outputs) == 0
    slope = sda.open_each(folder / "s.zarr")[CAUSES[0]].params.loc["z"]
    same, less = (pd.read_csv(folder / name / "Lip-oral-cavity.csv") for name in ("same", "less"))
    medians = [np.sqrt(each["rate_lower"] * each["rate_upper"]) for each in (same, less)]
    assert abs(slope["estimate"]) > 0.01
    np.testing.assert_allclose(np.log(medians[0] / medians[1]), slope["estimate"], atol=1e-4)


def test_held_out_scores_are_those_of_the_methods(folder):
    outputs = """spatial = false
[output]
cross_validation = [{ path = "blocks-{name}.csv", folds = 3 }, { path = "years-{name}.nc", by = "year" }]
backtest = [{ path = "back-{name}.csv", origins = [2001] }, { path = "back-{name}.nc", origins = 2001 }]
"""
    assert run(folder, EACH + outputs) == 0
    fit = sda.open_each(folder / "s.zarr")[CAUSES[0]]
    for name, scores in (("blocks", fit.cross_validate(3)), ("back", fit.backtest(2001))):
        written = pd.read_csv(folder / f"{name}-Lip-oral-cavity.csv")
        np.testing.assert_allclose(written["log_score"], scores["log_score"].to_numpy().ravel())
    with xr.open_dataset(folder / "years-Lip-oral-cavity.nc") as years:
        assert set(np.unique(years["fold"])) == {2001, 2002}


def test_plan_counts_the_columns_of_a_category(folder, capsys):
    assert run(folder, STRATA.replace("~ x", "~ C(id)") + "spatial = false", "plan") == 0
    assert "25 design columns" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("options", "model"),
    [
        ("", "Poisson counts, a field, its variance inside regions, a nugget; with priors"),
        ("spatial = false", "Poisson counts; by maximum likelihood"),
    ],
)
def test_plan_shows_the_model_that_the_package_chose(folder, capsys, options, model):
    assert run(folder, STRATA + options, "plan") == 0
    assert f"Model: {model}\n" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (EACH + "[output]\nparams = 'p.csv'", "put {name} in the path"),
        (EACH + "[output]\natlas = 'a.html'\ntitle = 'Of {value}'", "has no single one"),
        (EACH + "[output]\ncomparison = 'c.csv'", "Put {value} in its path"),
        (EACH.replace('"cause"', '"cuase"'), "Did you mean 'cause'"),
        (EACH.replace('"cause"', "['cause']"), "each in [model] must be the name of a column"),
        (EACH + "[output]\nbaselines = '{name}.csv'", "needs a model with strata"),
        (EACH + "[output]\natlas = 'a.html'\nstandard = 'esp2013'", "needs a model with strata"),
        (STRATA + "[output]\nparams = '{value}.csv'", "needs each ="),
        (STRATA + "[output]\nregions = 'r.csv'\nstandard = { young = 1 }", "young"),
        (STRATA + "[output]\nparams = 'p.csv'\ntitle = 'A title'", "needs report or atlas"),
        (STRATA + "[output]\natlas = { path = 'a.html', hide_below = 0.5 }", "hide_below must be"),
        (STRATA + "[output]\natlas = { path = 'a.html', sauce = 'x' }", "Did you mean 'source'"),
        (STRATA + "[output]\natlas = { title = 'x' }", "needs 'path'"),
        (STRATA + "[output]\neffects = { path = 'e.csv', variable = 'y' }", "No term of the formula uses 'y'"),
        (STRATA + "[output]\ncross_validation = { path = 'v.csv', folds = 26 }", "folds must be"),
        (STRATA + "[output]\ncross_validation = { path = 'v.csv', by = 'claener' }", "Did you mean 'cleaner'"),
        (EACH + "[output]\nbacktest = { path = '{name}.csv', origins = [1999] }", "origins has 1999"),
        (EACH + "[output]\nbacktest = { path = '{name}.csv', origins = 2001, horizon = 2 }", "horizon must be"),
        (EACH + "[output]\natlas = 'a.html'\nforecast_rasters = { x = 'later.csv' }", "needs forecast_table"),
        (
            EACH + "[output]\natlas = 'a.html'\nforecast_table = 'later.csv'\nforecast_rasters = { x = 'later.csv' }",
            "no raster of the model",
        ),
        (STRATA + "[output]\nscenario = 's.csv'", "needs 'changes'"),
        (STRATA + "[output]\nscenario = { path = 's.csv', changes = { x = 'x +' } }", "scenario cannot be made"),
        (STRATA + "[output]\nforecast = 'f.csv'\nforecast_table = 'later.csv'", "needs a model with time"),
    ],
)
def test_a_refusal_comes_before_the_fit(folder, capsys, text, message):
    assert run(folder, text) == 2
    assert message in capsys.readouterr().err
    assert not (folder / "s.zarr").exists()


def test_the_workflow_of_four_cancers_passes_its_checks(data, tmp_path, capsys):
    workflow = Path(__file__).parents[2] / "workflows" / "spain_four_cancers.toml"
    assert main(["plan", shutil.copy(workflow, tmp_path)]) == 0
    assert "each of the 4 values of 'cancer'" in capsys.readouterr().out


def test_priors_are_true_or_a_table_of_their_arguments(folder, capsys):
    assert run(folder, STRATA + "[models.usual]\npriors = true\n[models.tight]\npriors = { sigma = 0.05 }") == 0
    usual, tight = (sda.open_fit(folder / "s.zarr", name).params for name in ("usual", "tight"))
    assert tight.loc["sigma2", "estimate"] < usual.loc["sigma2", "estimate"] / 2
    assert run(folder, STRATA + "priors = { sigam = 1 }") == 2
    assert "Did you mean 'sigma'" in capsys.readouterr().err
