"""A population raster that is a density, or that ends too soon."""

import numpy as np
import pyproj
import pytest
import shapely
from studies import ORIGIN, lattice, raster

import sdalgcp_dask as sda
from sdalgcp_dask.errors import Notes
from sdalgcp_dask.inputs.layers.population import check_reach, open_population
from sdalgcp_dask.inputs.vectors.regions import read_regions

PEOPLE = raster(np.full((15, 15), 4.0), 200)


def opened(source, regions=None, totalled=True):
    notes = Notes()
    found = read_regions(lattice(3) if regions is None else regions, None, notes)
    population = open_population(source, found.frame, notes, totalled)
    check_reach(population, found, notes)
    return population.per_area, " ".join(notes.messages)


@pytest.mark.parametrize(
    ("units", "square_metres"),
    [
        *((units, 1e6) for units in ("people/km2", "persons km-2", "km**-2", "Persons per square kilometer")),
        *((units, 1e6) for units in ("inhabitants / km\u00b2", "people per sq. km", "1/km^2", "people_per_km2")),
        ("people per hectare", 1e4),
        ("m-2", 1),
        ("people/sq mi", 1609.344**2),
    ],
)
def test_a_density_is_recognised(units, square_metres):
    per_area, said = opened(PEOPLE.assign_attrs(units=units))
    assert per_area == pytest.approx(1 / square_metres)
    assert "density" in said


@pytest.mark.parametrize("units", ["people", "1", "persons per pixel", "people/cell", "Number of people per grid cell"])
def test_counts_are_left_alone(units):
    assert opened(PEOPLE.assign_attrs(units=units)) == (None, "")


def test_a_density_stays_as_it_is_where_that_gives_the_same_answer():
    density = PEOPLE.assign_attrs(units="people/km2")
    assert opened(density, totalled=False) == (None, "")
    assert opened(raster(np.ones((3, 3)), 1000).assign_attrs(density.attrs)) == (None, "")
    with pytest.raises(sda.InputError, match="State its units"):
        opened(PEOPLE.assign_attrs(units="density"))


def test_regions_beyond_the_rasters_edge_are_refused_unless_nobody_lives_there():
    with pytest.raises(sda.InputError, match=r"does not cover 3 regions.*6 \(60%\)"):
        sda.fit("cases ~ offset(log(population))", lattice(3), population=PEOPLE[:, :12], spatial=False)
    with pytest.raises(sda.InputError, match="does not cover"):
        opened(raster(np.ones((20, 4)), 0.005, 2.99, 45.13, 4326))
    assert opened({"path": PEOPLE[:, :12], "fill": "zero"}) == (None, "")
    assert "(0.5%)" in opened(PEOPLE.assign_coords(x=PEOPLE.x + 5))[1]


def test_a_global_raster_has_no_edge_at_its_seam():
    moved = shapely.transform(lattice(3).geometry, lambda xy: (xy - ORIGIN) / 500 - 3)
    assert not opened(raster(np.ones((20, 360)), 1, 0, -10, 4326), lattice(3).set_geometry(moved, crs=4326))[1]


def test_a_density_is_integrated_over_each_region(tmp_path):
    regions = lattice(3).to_crs(4326)
    density = raster(np.full((20, 20), 250.0), 0.005, 2.99, 45.13, 4326).assign_attrs(units="people/km2")
    density.rio.to_raster(tmp_path / "people.tif")
    areas = np.abs([pyproj.Geod(ellps="WGS84").geometry_area_perimeter(shape)[0] for shape in regions.geometry])
    for source in (density, tmp_path / "people.tif"):
        fit = sda.fit("cases ~ offset(log(population))", regions, population=source, spatial=False)
        np.testing.assert_allclose(fit.predict()["exposure"], 250 * areas / 1e6, rtol=1e-4)
    assert opened({"path": tmp_path / "people.tif", "units": "people"}) == (None, "")


def test_a_raster_that_is_only_called_a_density_must_state_its_units(tmp_path):
    PEOPLE.rio.to_raster(path := tmp_path / "ken_pd_2020_1km.tif")
    for called in (PEOPLE.assign_attrs(long_name="Population density", units="1"), PEOPLE.rename("pop_density"), path):
        with pytest.raises(sda.InputError, match="State its units"):
            opened(called)
        assert opened(called, totalled=False) == opened({"path": called, "units": "people"}) == (None, "")
        assert opened({"path": called, "units": "people/km2"})[0] == pytest.approx(1e-6)
