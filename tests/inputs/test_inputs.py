"""Input as people bring it: the right value, or a message that names the cause."""

import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
from studies import FORMULA, ORIGIN, assert_same, lattice, quick_fit

import sdalgcp_dask as sda

REGIONS = lattice()
POLYGONS = REGIONS[["id", "geometry"]]
TABLE = pd.DataFrame(REGIONS.drop(columns="geometry"))


@pytest.fixture(scope="module")
def clean():
    return quick_fit(REGIONS, id="id")


def changed(column, rows, value, frame=REGIONS):
    frame = (
        frame.copy() if column == "geometry" else frame.astype({column: object if isinstance(value, str) else float})
    )
    frame.loc[rows, column] = value
    return frame


@pytest.mark.parametrize(
    ("crs", "metres", "unit"),
    [
        (4326, 1, "m"),
        (3857, 1, "m"),
        ("+proj=utm +zone=31 +datum=WGS84 +units=km", 1000, "km"),
        ("+proj=utm +zone=31 +datum=WGS84 +units=ft", 0.3048, "ft"),
    ],
)
def test_any_unit_gives_the_same_fit(clean, crs, metres, unit):
    fit = quick_fit(REGIONS.to_crs(crs))
    assert_same(clean, fit, 3e-3, scale=np.array([1, 1, 1, metres]))
    assert f"phi ({unit})" in fit.summary()
    assert sda.to_geodataframe(fit.predict()).crs == pyproj.CRS(crs)


def test_no_crs_is_a_plane_and_the_antimeridian_is_no_seam(clean):
    assert_same(clean, quick_fit(REGIONS.set_crs(None, allow_override=True)))
    degrees = REGIONS.to_crs(4326)
    wrapped = shapely.transform(
        degrees.geometry, lambda xy: np.column_stack([(xy[:, 0] + 356.96) % 360 - 180, xy[:, 1]])
    )
    fit = quick_fit(degrees.set_geometry(wrapped, crs=4326))
    assert_same(quick_fit(degrees), fit, 1e-4)
    assert fit.predict_at([[-179.99, 45.18], [179.99, 45.18]])["rate"].notnull().all()


def test_awkward_polygons_are_repaired_and_fitted():
    x, y = ORIGIN
    regions = REGIONS.copy()
    regions.loc[:5, "geometry"] = [
        shapely.Polygon([(x, y), (x + 1000, y + 1000), (x + 1000, y), (x, y + 1000)]),
        shapely.MultiPolygon([REGIONS.geometry[1], shapely.box(x - 9000, y, x - 8950, y + 50)]),
        REGIONS.geometry[2].difference(REGIONS.centroid[2].buffer(300)),
        shapely.force_3d(REGIONS.geometry[3], 120),
        shapely.box(x, y + 4000, x + 1000, y + 4000.01),
        shapely.box(x, y + 5000, x + 50, y + 5050),
    ]
    with pytest.warns(sda.FitWarning, match="Repaired 1 invalid polygons of the regions: 0000"):
        fit = quick_fit(regions, id="id")
    assert fit.converged
    assert sda.candidate_points(regions[:1])["x"].mean().item() == pytest.approx(x + 500, abs=1)
    assert list(sda.to_geodataframe(fit.predict()).geometry) == list(regions.geometry)


def test_repeated_nested_and_overlapping_polygons_are_fitted_by_both_engines():
    extra = REGIONS.loc[[0, 9, 20]].assign(
        id=["a", "b", "c"],
        geometry=[REGIONS.geometry[0], REGIONS.centroid[9].buffer(200), REGIONS.geometry[20].buffer(600)],
    )
    regions = {"path": pd.concat([REGIONS, extra]), "as_is": ["geometry"]}
    dense, sparse = (
        sda.fit(FORMULA, regions, id="id", control=sda.Control(engine=each, points_per_region=16))
        for each in ("dense", "sparse")
    )
    assert_same(dense, sparse, 0.01)
    for fit in (dense, sparse):
        np.testing.assert_allclose(*fit.predict()["adjusted_rr"].sel(region=["0000", "a"]), rtol=0.02)


@pytest.mark.parametrize(
    ("regions", "message"),
    [
        (changed("geometry", 3, shapely.Polygon()), "empty in 1 rows: 0003"),
        (changed("geometry", [3, 4], None), "empty in 2 rows: 0003, 0004"),
        (changed("geometry", 3, shapely.Point(0, 0)), "not a polygon in 1 rows: 0003"),
        (changed("geometry", 3, shapely.Polygon([(0, 0), (1, 1), (2, 2)])), "no area: 0003"),
        (changed("id", 3, "0002"), "repeated labels: 0002"),
        (REGIONS.set_crs(4326, allow_override=True), "coordinates are not"),
        (changed("cases", 3, -1), "'cases' in the regions are negative in 1 rows: 0003"),
        (changed("cases", 3, np.inf), "infinite.*0003"),
        (changed("cases", 3, "seven"), r"'seven' in 1 rows \(0003\)"),
        (REGIONS.assign(cases=0), "all zero"),
        (REGIONS.assign(cases=np.nan), "all missing"),
        (changed("pop", 3, 0), "cases but zero exposure.*0003"),
        (changed("pop", 3, -5), "negative.*0003"),
        (changed("pop", 3, np.nan), r"'pop'.*offset\(log\(pop\)\).*missing in 1 rows: 0003"),
        (changed("x", 3, np.nan), "'x'.*missing in 1 rows: 0003"),
        (changed("x", 3, np.inf), "x is not finite in 1 rows: 0003"),
        (changed("x", 3, "1.2.3"), "'x'.*must hold numbers.*1.2.3"),
        (REGIONS.assign(x=4.0), "x is collinear with Intercept"),
        (REGIONS.rename(columns={"x": "X"}), "uses 'x'.*Did you mean 'X'"),
        (REGIONS[:0], "no rows"),
        (TABLE, "no geometry"),
        ("nowhere.gpkg", "no file nowhere.gpkg"),
    ],
)
def test_bad_regions_are_refused_before_the_store_is_touched(regions, message, tmp_path):
    with pytest.raises(sda.InputError, match=message):
        quick_fit(regions, id="id", store=tmp_path / "s.zarr")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kappa": 0}, "kappa must be"),
        ({"phi": [1, -1]}, "Each phi"),
        ({"phi": 100, "spatial": False}, "spatial=False leaves out"),
        ({"kappa_t": 1.5}, "needs time="),
        ({"confounding": "yes"}, "'restricted'"),
        ({"suppressed": (4, 1)}, "suppressed must be"),
        ({"name": "../up"}, "name must"),
        ({"control": sda.Control(engine="dense", neighbours=5)}, "belongs to the sparse engine"),
        ({"table": TABLE}, "Give id="),
        ({"table": TABLE, "id": "id"}, "column of both"),
    ],
)
def test_options_that_cannot_be_honoured_are_refused(options, message):
    with pytest.raises(sda.InputError, match=message):
        quick_fit(REGIONS, **options)


def test_labels_follow_the_index(clean):
    regions = REGIONS.set_index(pd.Index([f"r{k}" for k in range(49)]))[::-1]
    predicted = quick_fit(regions).predict()
    assert list(predicted["region"]) == list(regions.index)
    np.testing.assert_array_equal(predicted["rate"], clean.predict()["rate"][::-1])


def test_ids_join_as_text_or_numbers(clean):
    for polygons, table in [
        (POLYGONS, TABLE.astype({"id": int})),
        (POLYGONS.astype({"id": int}), TABLE),
        (POLYGONS, TABLE.astype({"id": float}).set_index("id")),
    ]:
        assert_same(clean, quick_fit(polygons, table=table[::-1], id="id"))
    with pytest.raises(sda.InputError, match=r"2 ids .* have no polygon: 0047, 0048"):
        quick_fit(POLYGONS[:47], table=TABLE, id="id")
    with pytest.raises(sda.InputError, match="could be any of"):
        quick_fit(changed("id", 0, "1", POLYGONS), table=TABLE[1:].astype({"id": int}), id="id")


def test_missing_counts_are_left_out_and_predicted():
    without = quick_fit(REGIONS.drop(24))
    for regions in (
        changed("cases", 24, np.nan),
        changed("pop", 24, 0, changed("cases", 24, 0)),
        REGIONS.astype({"cases": "Int64"}).assign(cases=lambda d: d["cases"].drop(24)),
    ):
        fit = quick_fit(regions)
        assert_same(without, fit, 1e-4)
        assert np.isfinite(fit.predict()["relative_risk_upper"]).all()
        assert "1 counts missing" in fit.summary()
    no_row = quick_fit(POLYGONS, table=TABLE.drop(24), id="id").predict([1]).isel(region=24)
    assert no_row["adjusted_rr"].item() == pytest.approx(fit.predict()["adjusted_rr"][24].item())
    assert no_row[["rate", "fitted_upper", "exceedance_relative_risk"]].isnull().all().to_dataarray().all()


def test_fractional_huge_and_rare_counts_converge():
    with pytest.warns(sda.FitWarning, match="fractional in 49 rows") as caught:
        assert quick_fit(REGIONS.assign(cases=REGIONS["cases"] + 0.25)).converged
    assert sum("fractional" in str(each.message) for each in caught) == 1
    for engine in ("dense", "sparse"):
        control = sda.Control(engine=engine, points_per_region=9)
        huge, rare = (
            sda.fit(FORMULA, regions, control=control) for regions in (lattice(12, cases=1e6), lattice(20, cases=0.05))
        )
        for fit in (huge, rare):
            assert fit.converged
            assert abs(fit.params.loc["x", "estimate"] - 0.4) < 3 * fit.params.loc["x", "se"]


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_a_covariates_unit_only_rescales_its_slope(clean, scale):
    assert_same(clean, quick_fit(REGIONS.assign(x=REGIONS["x"] * scale)), 1e-5, scale=np.array([1, scale, 1, 1]))


def spelled(decimal=".", group="", separator=",", pad=""):
    rows = [["id", "région", "cases", "pop", "x"]]
    for row in TABLE.itertuples():
        pop = f"{int(row.pop):,}".replace(",", group)
        rows.append(
            [
                row.id,
                "Côte",
                str(row.cases),
                f'"{pop}"' if group == separator else pop,
                repr(row.x).replace(".", decimal),
            ]
        )
    return "\n".join(separator.join(f"{pad}{cell}{pad}" for cell in row) for row in rows) + "\n"


@pytest.mark.parametrize(
    "content",
    [
        spelled().encode("utf-8-sig"),
        spelled().replace("\n", "\r\n").encode("latin-1"),
        spelled(separator="\t").encode("utf-16"),
        spelled(",", ".", ";").encode(),
        spelled(",", "\u00a0", ";").encode(),
        spelled(group=",").encode(),
        spelled(pad="  ").encode(),
        spelled().upper().encode(),
        ("Table 3, cases by area\n,,,,\n\n" + spelled().replace("\n", "\n\n") + ",,,,\n").encode(),
    ],
    ids=["bom", "latin-1", "utf-16", "german", "french", "thousands", "spaces", "capitals", "title"],
)
def test_every_ordinary_csv_reads_as_the_clean_one(clean, content, tmp_path):
    (tmp_path / "counts.csv").write_bytes(content)
    assert_same(clean, quick_fit(POLYGONS, table=tmp_path / "counts.csv", id="id"))


def test_other_file_formats_read_as_the_clean_one(clean, tmp_path):
    TABLE.to_excel(tmp_path / "t.xlsx", startrow=2, index=False)
    TABLE.to_parquet(tmp_path / "t.parquet")
    POLYGONS.to_file(tmp_path / "p.shp")
    POLYGONS.to_parquet(tmp_path / "p.parquet")
    for polygons, table in [("p.shp", "t.xlsx"), ("p.parquet", "t.parquet")]:
        assert_same(clean, quick_fit(tmp_path / polygons, table=tmp_path / table, id="id"))
    for layer in ("one", "two"):
        REGIONS.to_file(tmp_path / "both.gpkg", layer=layer)
    assert_same(clean, quick_fit({"path": tmp_path / "both.gpkg", "layer": "two"}))
    with pytest.raises(sda.InputError, match="layers one, two"):
        quick_fit(tmp_path / "both.gpkg")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("id;cases;pop;x\n0000;3;1.234;1\n0001;4;987;2\n", "'pop' in t.csv is ambiguous"),
        ("id;cases;pop;x\n0000;3;10;1,5\n0001;4;9;2.5\n", "mixes decimal points and commas"),
        ("id,cases,pop,x\n0000,3,1,234,1\n", "Row 2 of t.csv has 5 cells"),
        ("id,cases,pop,x\n0000,3,10,1\n0001,3", "Row 3 of t.csv has 2 cells"),
        ("id,cases,pop,x,x\n0000,3,10,1,2\n", "More than one column"),
        ("id,cases,pop,x\n0000,3,10,5%\n0001,3,10,7%\n", "must hold numbers"),
        ("id,cases,pop,x\n", "no rows"),
    ],
)
def test_a_doubtful_csv_is_refused_with_its_cause(text, message, tmp_path):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(sda.InputError, match=message):
        quick_fit(POLYGONS, table=tmp_path / "t.csv", id="id")
