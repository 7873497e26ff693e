"""Vector files as agencies publish them, and xvec cubes."""

import json
import zipfile

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from studies import FORMULA, assert_same, lattice, monitors, panel

import sdalgcp_dask as sda
from sdalgcp_dask.core import machine
from sdalgcp_dask.errors import Notes
from sdalgcp_dask.inputs.layers.monitors import read_monitors
from sdalgcp_dask.inputs.vectors.regions import read_regions

POLISH = ["\u0141\u00f3d\u017a", "\u015al\u0105skie", "Krak\u00f3w", "Pozna\u0144"]
RUSSIAN = ["\u041c\u043e\u0441\u043a\u0432\u0430", "\u0422\u0443\u043b\u0430", "\u0423\u0444\u0430", "\u041e\u0448"]
SPANISH = ["C\u00e1diz", "Le\u00f3n", "A Coru\u00f1a", "\u00c1vila"]


def read(source, id=None):
    """The ids in the order of the file, the warnings, and the regions."""
    notes = Notes()
    regions = read_regions(source, id, notes)
    return list(regions.ids[regions.places]), " ".join(notes.messages), regions


def zipped(tmp_path, members):
    path = tmp_path / "regions.zip"
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for number, (name, frame) in enumerate(members.items()):
            folder = tmp_path / str(number)
            (folder / name).parent.mkdir(parents=True)
            frame.to_file(folder / name)
            for file in folder.rglob("*.*"):
                archive.write(file, file.relative_to(folder))
        archive.writestr("__MACOSX/data/._areas.shp", b"\0")
        archive.writestr("data/metadata.json", '{"title": "Areas"}')
        archive.writestr("README.txt", "Areas")
    return path


@pytest.mark.parametrize("name", ["areas.shp", "data/areas.shp", "2021/all areas/areas.gpkg", "data/areas.geojson"])
def test_a_layer_is_found_anywhere_in_an_archive(tmp_path, name):
    ids, said, regions = read(zipped(tmp_path, {name: lattice(2)}), "id")
    assert (ids, said) == (list(lattice(2)["id"]), "")
    assert regions.space.crs.to_epsg() == 32631


def test_one_of_an_archives_layers_is_chosen_by_name(tmp_path):
    path = zipped(tmp_path, {"data/wards.shp": lattice(3), "data/districts.shp": lattice(2)})
    with pytest.raises(sda.InputError, match="has the layers wards, districts"):
        read(path)
    assert len(read({"path": path, "layer": "districts"})[0]) == 4


@pytest.mark.parametrize("fid", ["fid", "OBJECTID"])
def test_a_geopackages_own_ids_can_be_the_id_and_are_not_the_default(tmp_path, fid):
    path = tmp_path / "regions.gpkg"
    lattice(2).assign(**{fid: [11, 25, 26, 40]}).to_file(path, FID=fid)
    assert read(path, fid)[0] == [11, 25, 26, 40]
    assert read(path)[0] == [0, 1, 2, 3]


def shapefile(tmp_path, names, encoding, declared=None):
    path = tmp_path / "regions.shp"
    lattice(2).assign(place=names).to_file(path, encoding=encoding)
    if declared is not True:
        path.with_suffix(".cpg").unlink()
        columns = bytearray(path.with_suffix(".dbf").read_bytes())
        columns[29] = declared or 0  # The code of the language driver, where 87 is Latin-1.
        path.with_suffix(".dbf").write_bytes(columns)
    return path


@pytest.mark.parametrize("declared", [None, 87])
@pytest.mark.parametrize(("names", "encoding"), [(POLISH, "cp1250"), (RUSSIAN, "cp1251"), (POLISH, "utf-8")])
def test_a_code_page_that_is_not_declared_has_a_key(tmp_path, names, encoding, declared):
    path = shapefile(tmp_path, names, encoding, declared)
    assert read({"path": path, "encoding": encoding}, "place")[:2] == (names, "")


@pytest.mark.parametrize(
    ("names", "encoding", "declared"), [(RUSSIAN, "cp1251", True), (SPANISH, "utf-8", True), (SPANISH, "latin1", 87)]
)
def test_a_declared_encoding_is_read_quietly(tmp_path, names, encoding, declared):
    assert read(shapefile(tmp_path, names, encoding, declared), "place")[:2] == (names, "")


def test_geojson_in_a_code_page_is_refused_until_it_is_named(tmp_path):
    path = tmp_path / "regions.geojson"
    path.write_bytes(lattice(2).assign(place=POLISH).to_json(ensure_ascii=False).encode("cp1250"))
    with pytest.raises(sda.InputError, match='"encoding"'):
        read(path, "place")
    assert read({"path": path, "encoding": "cp1250"}, "place")[0] == POLISH


def test_outlines_in_degrees_with_no_crs_are_refused_and_drawings_are_not():
    places = shapely.multipoints(np.random.default_rng(0).random((20, 2)))
    cells = gpd.GeoSeries(shapely.voronoi_polygons(places).geoms).clip_by_rect(0, 0, 1, 1)
    for outlines in (lattice(3).to_crs(4326).geometry, cells.translate(-3.2, 54.1)):
        bare = outlines.set_crs(None, allow_override=True)
        with pytest.raises(sda.InputError, match="degrees of longitude"):
            read(bare)
        assert read({"path": bare, "crs": 4326})[2].space.crs.is_geographic
        assert read({"path": bare, "as_is": ["geometry"]})[2].space.crs is None
    squares = sda.partition(shapely.box(0, 0, 3, 3), 3, 3).translate(-3.2, 54.1)
    for drawing in (cells, squares, squares.rotate(30, (0, 0)), lattice(3).set_crs(None, allow_override=True)):
        assert not read(drawing)[1]


def test_topojson_is_refused_until_it_has_a_crs(tmp_path):
    arcs = [[[k, 50], [k + 1, 50], [k + 1, 51], [k, 51], [k, 50]] for k in range(3)]
    shapes = [{"type": "Polygon", "arcs": [[k]], "properties": {"code": k}} for k in range(3)]
    objects = {"areas": {"type": "GeometryCollection", "geometries": shapes}}
    path = tmp_path / "regions.json"
    path.write_text(json.dumps({"type": "Topology", "arcs": arcs, "objects": objects}))
    with pytest.raises(sda.InputError, match="degrees of longitude"):
        read(path)
    assert not read({"path": path, "crs": "EPSG:4326"})[1]


@pytest.mark.parametrize("kind", ["parquet", "feather", "zip", "gpkg"])
def test_a_layer_that_unpacks_past_the_free_memory_is_refused(tmp_path, monkeypatch, kind):
    teeth = [(k, k % 2) for k in range(2000)]
    large = gpd.GeoDataFrame(geometry=[shapely.Polygon([*teeth, (2000, -5), (0, -5)])] * 200, crs=32631)
    path = tmp_path / f"regions.{kind}"
    source = path
    if kind == "zip":
        zipped(tmp_path, {"data/areas.shp": large})
    elif kind == "gpkg":
        large.to_file(path, layer="large")
        lattice(2).to_file(path, layer="small")
        source = {"path": path, "layer": "large"}
    else:
        getattr(large, f"to_{kind}")(path, compression="zstd")
    monkeypatch.setattr(machine, "free_memory", lambda: 8e6)
    with pytest.raises(sda.InputError, match="memory"):
        read(source)
    if kind == "gpkg":
        assert len(read({"path": path, "layer": "small"})[0]) == 4


def cube_of(regions):
    pytest.importorskip("xvec")
    columns = {name: ("area", regions[name].to_numpy()) for name in ("cases", "pop", "x")}
    coords = {"area": regions.geometry.to_numpy(), "id": ("area", regions["id"].to_numpy(object))}
    return xr.Dataset(columns, coords).xvec.set_geom_indexes("area", crs=regions.crs)


@pytest.mark.parametrize("id", ["id", None])
def test_a_cube_over_time_is_the_long_table(id):
    regions = lattice(4)
    table = panel(regions)
    counts = table["cases"].to_numpy().reshape(16, 4).T
    cube = cube_of(regions).assign(cases=(("year", "area"), counts)).assign_coords(year=pd.unique(table["year"]))
    expected = sda.fit(FORMULA, regions.drop(columns="cases"), table, id="id", time="year", spatial=False)
    fit = sda.fit(FORMULA, cube, id=id, time="year", spatial=False)
    assert_same(expected, fit)
    np.testing.assert_array_equal(fit.predict()["observed"], counts.T)


@pytest.mark.parametrize("code", [-9999, -999, -666666666])
def test_a_code_among_monitors_is_left_out(code):
    seen = monitors(count=20)
    notes = Notes()
    coded = read_monitors(seen.assign(z=seen["z"].mask(seen.index < 3, code)), "z", None, notes)
    clean = read_monitors(seen[3:], "z", None, Notes())
    np.testing.assert_array_equal(coded.values, clean.values)
    np.testing.assert_array_equal(coded.places, clean.places)
    assert len(notes.messages) == 1
    assert str(code) in notes.messages[0]


def test_a_geopackages_own_ids_do_not_hide_a_copied_monitor(tmp_path):
    monitors(count=6).iloc[[0, 1, 2, 3, 4, 5, 5]].to_file(tmp_path / "seen.gpkg", index=False)
    assert len(read_monitors(tmp_path / "seen.gpkg", "z", None, Notes()).values) == 6


def test_a_table_of_points_takes_a_tables_keys_and_reports_its_notes(tmp_path):
    rows = [f"{name};{k},500;{k * k},250;{k}" for k, name in enumerate(POLISH)]
    path = tmp_path / "seen.csv"
    path.write_text("\n".join(["site;east;north;z", *rows, "Source: the survey"]), "cp1250")
    notes = Notes()
    source = {"path": path, "x": "east", "y": "north", "encoding": "cp1250", "decimal": ","}
    assert read_monitors(source, "z", None, notes).bounds.tolist() == [0.5, 0.25, 3.5, 9.25]
    assert "Source" in notes.messages[0]


def test_a_cube_is_the_regions_and_their_table():
    regions = lattice(4)
    cube = cube_of(regions).assign(unused=(("area", "band"), np.zeros((16, 3))))
    expected = sda.fit(FORMULA, regions, id="id", spatial=False)
    xr.testing.assert_identical(sda.fit(FORMULA, cube, id="id", spatial=False).predict(), expected.predict())
    assert_same(expected, sda.fit(FORMULA, cube.chunk(5), spatial=False))
    with pytest.raises(sda.InputError, match="no geometry"):
        sda.fit(FORMULA, cube.drop_vars("area"), spatial=False)
