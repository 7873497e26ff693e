"""Results say what they are and what made them, and convert to frames and vector cubes."""

import pickle
import sys

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr

import sdalgcp_dask as sda

CONTROL = sda.Control(points_per_region=9, draws=20)


@pytest.fixture(scope="module")
def study():
    return sda.simulate(30, times=2)


@pytest.fixture(scope="module")
def fit(study):
    return sda.fit(**study.arguments, control=CONTROL)


def test_a_vector_cube_has_each_value_beside_its_shape(study, fit):
    predicted = fit.predict([1.2]).sortby("region", ascending=False)
    cube = sda.to_xvec(predicted)
    assert cube["exceedance"].dims == ("geometry", "time", "threshold")
    assert cube.xindexes["geometry"].crs == study.regions.crs
    assert cube.attrs == predicted.attrs
    found = cube.xvec.query("geometry", study.regions.geometry[7].point_on_surface(), predicate="within")
    assert found["region"].item() == study.regions["id"][7]
    np.testing.assert_array_equal(found["rate"][0], predicted["rate"].sel(region=study.regions["id"][7]))
    assert isinstance(predicted["geometry"][0].item(), str)


def test_an_array_one_region_and_points_become_cubes(study, fit):
    rate = fit.predict()["rate"]
    xr.testing.assert_equal(sda.to_xvec(rate), sda.to_xvec(fit.predict())["rate"])
    assert sda.to_xvec(rate).attrs == rate.attrs
    assert sda.to_xvec(rate).name == "rate"
    assert shapely.equals(sda.to_xvec(rate.isel(region=3))["geometry"].item(), study.regions.geometry[3])
    points = study.regions.representative_point()
    assert shapely.equals(sda.to_xvec(fit.predict_at(points))["geometry"].to_numpy(), points.to_numpy()).all()


def test_to_xvec_says_what_it_lacks(fit, monkeypatch):
    with pytest.raises(sda.InputError, match="'geometry' coordinate"):
        sda.to_xvec(fit.predict_surface(2000))
    monkeypatch.setitem(sys.modules, "xvec", None)
    with pytest.raises(ImportError, match="pip install xvec"):
        sda.to_xvec(fit.predict())


def test_a_frame_says_which_fit_made_it(study, fit):
    frame = sda.to_geodataframe(fit.predict())
    assert frame.attrs["sdalgcp_fingerprint"] == fit.provenance["fingerprint"]
    assert frame.attrs["sdalgcp_version"] == sda.__version__
    assert frame.attrs["reference_rate"] == pytest.approx(study.table["cases"].sum() / study.regions["pop"].sum() / 2)
    assert frame.geom_equals(gpd.GeoSeries(study.regions.geometry.repeat(2).to_numpy(), crs=frame.crs)).all()


@pytest.mark.parametrize(("crs", "units"), [(3035, "metre"), (4326, "degrees_east"), (None, "map units")])
def test_the_other_results_have_long_names_and_units(study, crs, units, tmp_path):
    regions = study.regions.to_crs(crs) if crs else study.regions.set_crs(None, allow_override=True)
    kriging = sda.krige(regions, "x1", control=CONTROL)
    located = [kriging.predict(regions.representative_point()), kriging.predict_surface()]
    located.append(sda.candidate_points(regions, control=CONTROL))
    matrix = sda.correlation(regions, [1000.0, 2000.0], control=CONTROL)
    for dataset in located:
        assert dataset.attrs["sdalgcp_version"] == sda.__version__
        assert dataset["x"].attrs["units"] == units
        for name in (*dataset.data_vars, "x", "y"):
            assert {"long_name", "units"} <= dataset[name].attrs.keys(), name
    assert matrix.attrs["units"] == "1"
    assert matrix["phi"].attrs["units"] == ("m" if crs else "map units")
    located[0].to_netcdf(tmp_path / "kriged.nc")
    assert xr.load_dataset(tmp_path / "kriged.nc")["sd"].attrs["units"] == "units of x1"


def test_a_result_gives_a_tidy_table_in_one_call():
    study = sda.simulate(12, times=[2020, 2021])
    fit = sda.fit(**study.arguments, spatial=False)
    predicted = fit.predict([1, 1.2])
    table = predicted.to_dataframe()
    assert table.index.names == ["region", "time"]
    assert len(table) == 24
    assert set(table.dtypes) == {np.dtype(float)}
    np.testing.assert_array_equal(table["exceedance_1.2"], predicted["exceedance"].sel(threshold=1.2).stack(row=[...]))
    assert list(table) == list(sda.to_geodataframe(predicted).columns[2:-1])
    others = [
        predicted["rate"],
        predicted["exceedance"],
        100_000 * predicted[["rate", "rate_upper"]],
        (100_000 * predicted["rate"]).where(predicted["rate"] > 0),
        predicted.where(predicted["rate"] > 0).sortby("region").compute(),
        pickle.loads(pickle.dumps(predicted)),
        fit.aggregate(study.regions, [1, 2]),
        fit.predict_at(study.regions.representative_point(), [1, 2]),
        fit.forecast(pd.concat(study.regions[["id"]].assign(time=year) for year in (2022, 2023)), thresholds=[1, 2]),
        fit.sample(1),
        fit.check(),
        fit.cross_validate(2),
    ]
    for frame in (other.to_dataframe() for other in others):
        assert len(frame) == 24
        assert "geometry" not in frame
    surface = fit.predict_surface(2000, thresholds=[1, 2])
    assert len(surface.to_dataframe()) == surface["rate"].size
    assert len(predicted.to_dataframe(["region", "time", "threshold"])) == 48
    assert len(predicted.isel(region=0, time=0).to_dataframe()) == 2
