"""Tables in every container and layout that agencies use give the arrays of the clean one."""

import bz2
import gzip
import io
import lzma
import re
import zipfile

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import example, given, settings
from hypothesis import strategies as st
from published import CLEAN, POLYGONS, SERIES, assert_reads_as, read, refusal, said

import sdalgcp_dask as sda
from sdalgcp_dask.cli import main
from sdalgcp_dask.core import machine
from sdalgcp_dask.inputs.tables.reading import read_table
from sdalgcp_dask.inputs.tables.sheets import decode_text

SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=25)
CSV = CLEAN.to_csv(index=False)
NOTES = [
    "Source: a register, 2021",
    "* Provisional.",
    "1. Counts, by sex, age, place, year, and cause",
    "---",
    "c,hidden",
]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("tables")


def written(path, content):
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def zipped(members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


@SEEDED
@given(
    st.lists(st.sampled_from(NOTES), max_size=3),
    st.lists(st.sampled_from(NOTES), max_size=3),
    st.sampled_from(["Total", "All areas", "TOTAL (persons)", "Insgesamt", "Ruritania"]),
    st.integers(0, len(CLEAN)),
    st.sampled_from(",;\t|"),
)
def test_totals_and_notes_are_left_out_wherever_they_stand(folder, above, below, label, place, separator):
    header, *rows = CLEAN.to_csv(index=False, sep=separator).splitlines()
    rows.insert(place, separator.join([label, "", str(CLEAN["pop"].sum()), str(CLEAN["cases"].sum())]))
    request = assert_reads_as(written(folder / "t.csv", "\n".join([*above, header, *rows, *below])), CLEAN)
    assert re.search(f"1 rows of t.csv are totals.*{re.escape(label)}", said(request))
    assert (f"{len(below)} rows of t.csv are notes" in said(request)) == bool(below)


def test_subtotals_by_time_and_by_region_are_left_out():
    by_time = SERIES.groupby("when", as_index=False)["cases"].sum().assign(id="Ruritania")
    by_region = SERIES.groupby("id", as_index=False)["cases"].sum()
    table = pd.concat([by_time, SERIES, by_region.assign(when="Total"), by_region.assign(Notes="Total")])
    assert "28 rows of the table are totals" in said(assert_reads_as(table, SERIES, time="when"))


@pytest.mark.parametrize("row", ["Z9,0.5,100,3", "Z9,0.5,100,", "Isle of Far Away,0.5,100,3", "Z9,,,3"])
def test_a_row_of_data_with_no_polygon_is_dropped_only_on_request(row, tmp_path):
    path = written(tmp_path / "t.csv", CSV + row)
    with pytest.raises(sda.InputError, match=r"have no polygon.*unmatched"):
        read(path)
    assert row.split(",")[0] in said(assert_reads_as({"path": path, "unmatched": "drop"}, CLEAN))


def test_a_total_of_suppressed_counts_is_known_by_its_population():
    hidden = CLEAN.astype({"cases": str}).assign(cases=["<20", *CLEAN["cases"][1:]])
    total = pd.DataFrame({"id": ["Ruritania"], "pop": CLEAN["pop"].sum(), "cases": CLEAN["cases"].sum()})
    assert "are totals" in said(assert_reads_as(pd.concat([total, hidden]), hidden))


def test_notes_may_be_numbered_like_the_ids(tmp_path):
    numbered = CLEAN.assign(id=range(1, 13))
    text = numbered.to_csv(index=False) + "Notes\n1,Provisional figures\n2,Revised\nSource: us, them, 2021, 2022\n"
    request = assert_reads_as(written(tmp_path / "t.csv", text), numbered, regions=POLYGONS.assign(id=range(1, 13)))
    assert "4 rows of t.csv are notes" in said(request)


def test_a_group_called_total_does_not_make_a_row_a_total():
    with pytest.raises(sda.InputError, match="have no polygon: Z9"):
        read(pd.concat([CLEAN, CLEAN[:1].assign(id="Z9")]).assign(sex="Total"))


def test_a_table_of_points_loses_its_notes_alone(tmp_path):
    path = written(tmp_path / "t.csv", "x,y\nm,m\n1,2\n3,4\nSource: a survey\n")
    assert read_table(path, {"x", "y"}).frame.to_numpy().tolist() == [["1", "2"], ["3", "4"]]


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("t.csv.gz", gzip.compress(CSV.encode())),
        ("t.csv.bz2", bz2.compress(CSV.encode(), 1)),
        ("t.csv.xz", lzma.compress(CSV.encode())),
        ("t.zip", zipped({"a/t.csv": CSV, "__MACOSX/a/._t.csv": "\0", "README.txt": "The cases by id.\nRead on."})),
        ("t.csv", CLEAN.assign(outline="1 2,\n" * 40_000).to_csv(index=False)),
        ("t.txt", CLEAN.to_string(index=False, float_format="%.4f")),
        ("t.csv", CSV.replace("\n", ",,,,\n").replace(",,,,", "", 1)),
    ],
    ids=["gzip", "bzip2", "xz", "zip", "long cells", "aligned", "empty cells beyond the header"],
)
def test_text_in_any_container(name, content, tmp_path):
    assert_reads_as(written(tmp_path / name, content), CLEAN)


def test_one_of_several_files_or_sheets_is_chosen(tmp_path):
    other = CLEAN.assign(cases=1)
    archive = written(tmp_path / "t.zip", zipped({"men.csv": other.to_csv(), "all/all.csv": CSV}))
    with pd.ExcelWriter(book := tmp_path / "t.xlsx") as writer:
        other.to_excel(writer, sheet_name="men")
        CLEAN.to_excel(writer, sheet_name="all", startrow=3, startcol=1, index=False)
    for path, sheet in [(archive, "all.csv"), (book, "all"), (book, 1)]:
        assert_reads_as({"path": path, "sheet": sheet}, CLEAN)
        with pytest.raises(sda.InputError, match=r'several.*"sheet"'):
            read(path)
    assert_reads_as({"path": written(tmp_path / "b.zip", zipped({"t.xlsx": book.read_bytes()})), "sheet": "all"}, CLEAN)
    with pytest.raises(sda.InputError, match="Did you mean 'all'"):
        read({"path": book, "sheet": "al"})


def test_a_workbook_that_understates_its_size_is_read_whole(tmp_path):
    CLEAN.to_excel(tmp_path / "t.xlsx", index=False)
    with zipfile.ZipFile(tmp_path / "t.xlsx") as book:
        parts = {name: book.read(name).replace(b'ref="A1:D13"', b'ref="A1:B5"') for name in book.namelist()}
    assert_reads_as(written(tmp_path / "short.xlsx", zipped(parts)), CLEAN)


def test_other_containers(tmp_path):
    import pyogrio

    CLEAN.to_stata(tmp_path / "t.dta", write_index=False)
    CLEAN.to_feather(tmp_path / "t.feather")
    CLEAN.set_index("id").to_parquet(tmp_path / "t.parquet")
    for name in ("t.ods", "t.gpkg"):
        pyogrio.write_dataframe(CLEAN, tmp_path / name)
    for path in tmp_path.iterdir():
        assert_reads_as(path, CLEAN)
    assert_reads_as(dd.from_pandas(SERIES, npartitions=3), SERIES, time="when")
    by_key = read({"path": tmp_path / "t.gpkg", "id": "fid"}, POLYGONS.assign(id=range(1, 13)))
    np.testing.assert_array_equal(by_key.data.low, read(CLEAN).data.low)


@settings(SEEDED, max_examples=150)
@given(
    st.lists(
        st.text("*.-,:<09aZ \u00e9\u00f1\u00c5\u00a3\u00a0\u2013\u2020\u20ac", max_size=9), min_size=1, max_size=8
    ),
    st.sampled_from(["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-le", "utf-16-be"]),
    st.sampled_from([1, 300]),
)
@example(["\u22120.14", "\u22121.9"], "utf-8", 300)
def test_unicode_and_western_text_needs_no_key(folder, cells, encoding, repeats):
    text = "id,cases\n" + "".join(f"{row},{cell}\n" for row, cell in enumerate(cells * repeats))
    content = text.encode(encoding)
    if encoding == "cp1252" and content.decode("utf-8", "ignore").encode() == content:
        text = content.decode("utf-8")
    assert decode_text(written(folder / "t.csv", content)) == text


@pytest.mark.parametrize(("encoding", "names"), [("cp1250", ["Łódzkie", "Śląskie"]), ("cp1251", ["Тверь", "Псков"])])
def test_another_code_page_is_given_or_asked_for(encoding, names, tmp_path):
    path = written(tmp_path / "t.csv", CLEAN.assign(kind=names * 6).to_csv(index=False).encode(encoding))
    request = read({"path": path, "encoding": encoding}, formula="cases ~ kind")
    assert set(request.data.columns["kind"].flat) == set(names)
    assert "'encoding'" in said(read(path, formula="cases ~ kind"))
    assert not said(request) + said(read(path))


def test_keys_settle_what_is_ambiguous(tmp_path):
    table = CLEAN.assign(pop=[f"{pop:,}".replace(",", ".") for pop in CLEAN["pop"]], x=1).rename(columns={"id": "Area"})
    path = written(tmp_path / "t.csv", table.to_csv(index=False, sep="^"))
    assert_reads_as({"path": path, "id": "Area", "separator": "^", "decimal": ","}, CLEAN.assign(x=1))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"shet": "a"}, "Did you mean 'sheet'"),
        ({"sheet": "a"}, "no meaning for t.csv"),
        ({"encoding": "klingon"}, "name of an encoding"),
        ({"encoding": "utf-32"}, "not in the 'encoding' utf-32"),
        ({"decimal": ";"}, "'.' or ','"),
        ({"unmatched": "keep"}, "'refuse' or 'drop'"),
        ({"where": {"id": "nobody"}}, "has none. Its values are 'A00'"),
        ({"wide": "cases"}, "needs time="),
        ({"dated": "end"}, "needs time="),
        ({"dated": "middle"}, "'start' or 'end'"),
        ({"count": "deaths"}, "must name the counts of the formula"),
        ({"count": "cases"}, "has a column 'cases' already"),
        ({"as_is": 3}, "list of columns"),
        ({"id": "code"}, "no column 'code'"),
    ],
)
def test_a_key_that_cannot_be_honoured_is_refused(keys, message, tmp_path):
    with pytest.raises(sda.InputError, match=message):
        read({"path": written(tmp_path / "t.csv", CSV), **keys})


def test_repeated_rows_are_explained_and_where_keeps_a_group():
    table = pd.concat([SERIES.assign(sex="F", cases=1), SERIES.assign(sex="All")])
    with pytest.raises(sda.InputError, match=r"differ in 'sex'.*where") as caught:
        read(table, time="when")
    assert "sum" not in str(caught.value).lower()
    with pytest.raises(sda.InputError, match=r"differ in 'when'.*time="):
        read(SERIES)
    with pytest.raises(sda.InputError, match="copies"):
        read(pd.concat([CLEAN, CLEAN[:1]]))
    chosen = {"path": table, "where": {"sex": "All", "when": ["2010", 2012.0]}}
    assert_reads_as(chosen, SERIES[SERIES["when"].isin([2010, 2012])], time="when")
    stacked = POLYGONS.merge(SERIES)
    assert "36 rows of the regions repeat the polygon" in refusal(None, stacked, id=None)


@pytest.mark.parametrize("header", ["{}", "X{}", "cases_{}", "{} (p)", "{}r"])
@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_a_wide_table_is_made_long(header, suffix, tmp_path):
    wide = SERIES.pivot(index=["id", "x"], columns="when", values=["cases", "pop"])
    wide.columns = [header.format(year) if name == "cases" else f"pop_{year}" for name, year in wide.columns]
    wide = wide.assign(Total=5).reset_index()
    wide.loc[len(wide)] = {"id": "Total"}
    path = tmp_path / f"t.{suffix}"
    (wide.to_csv if suffix == "csv" else wide.to_excel)(path, index=False)
    assert_reads_as({"path": path, "wide": "cases"}, SERIES, time="when")
    late = {"path": path, "wide": "cases", "where": {"when": [2012, 2013]}}
    assert_reads_as(late, SERIES[SERIES["when"] > 2011], time="when")


def cube():
    return SERIES.set_index(["id", "when"]).to_xarray()


@pytest.mark.parametrize(
    ("code", "attrs"),
    [
        (9999, {"_FillValue": 9999}),
        (-1, {"missing_value": -1}),
        (9999, {"valid_range": [0, 500]}),
        (-1, {"valid_min": 0}),
        (501, {"valid_max": 500, "scale_factor": 0.5}),
    ],
)
def test_undecoded_counts_are_decoded(code, attrs, tmp_path):
    dataset = cube()
    dataset["cases"] = (dataset["cases"] / attrs.get("scale_factor", 1)).astype("int16").assign_attrs(attrs)
    dataset["cases"][0, 0] = code
    dataset.to_netcdf(tmp_path / "t.nc")
    gap = SERIES.assign(cases=SERIES["cases"].mask((SERIES["id"] == "A00") & (SERIES["when"] == 2010)))
    assert_reads_as(dataset, gap, time="when")
    assert dataset["cases"].attrs == attrs
    assert_reads_as(tmp_path / "t.nc", gap, time="when")


def test_positions_are_never_taken_for_ids():
    unlabelled = cube().drop_vars("id").rename(id="region")
    numbered = read(unlabelled, POLYGONS.assign(id=range(12)), time="when")
    np.testing.assert_array_equal(numbered.data.low, read(SERIES, time="when").data.low)
    for polygons in (POLYGONS, POLYGONS.assign(id=range(1, 13)), POLYGONS.assign(id=range(11, -1, -1)), POLYGONS[:11]):
        with pytest.raises(sda.InputError, match="has no coordinate"):
            read(unlabelled, polygons, time="when")


def test_months_since_are_months(tmp_path):
    months = cube().assign_coords(when=("when", [10, 11, 12, 13], {"units": "months since 2019-01-01"}))
    months.to_netcdf(tmp_path / "t.nc")
    times = read(tmp_path / "t.nc", time="when").data.times
    np.testing.assert_array_equal(times, np.arange("2019-11", "2020-03", dtype="datetime64[M]"))


def test_what_would_not_fit_in_memory_is_refused_before_it_is_read(tmp_path, monkeypatch):
    long = pd.concat([CLEAN] * 200)
    long.to_parquet(tmp_path / "t.parquet")
    long.to_excel(tmp_path / "t.xlsx")
    long.reset_index(drop=True).drop(columns="id").to_xarray().to_netcdf(tmp_path / "t.nc")
    written(tmp_path / "t.zip", zipped({"t.csv": long.to_csv()}))
    written(tmp_path / "t.csv.gz", gzip.compress(long.to_csv().encode()))
    huge = xr.Dataset({"cases": (("id", "when"), da.zeros((10**6, 10**6), chunks=(10**5, 10**5)))})
    huge.to_zarr(tmp_path / "t.zarr", compute=False, consolidated=False)
    monkeypatch.setattr(machine, "free_memory", lambda: 100_000)
    for table in (*tmp_path.iterdir(), huge, dd.from_pandas(long, npartitions=2)):
        with pytest.raises(sda.InputError, match=r"Reading .* needs about .* of memory"):
            read(table)


def test_plan_says_how_each_file_was_understood(tmp_path, capsys):
    table = SERIES.assign(sex="All", when=SERIES["when"].map("2023-W{}".format).str.replace("W20", "W"))
    table = table.astype({"cases": object})
    table.loc[:2, "cases"] = ["c", "c", ":"]
    text = pd.concat([table.drop(columns=["x", "pop"])[:-1], table[:5].assign(sex="F")]).to_csv(index=False)
    written(tmp_path / "t.csv", text + "Total,,9,All\n")
    POLYGONS.to_parquet(tmp_path / "r.parquet")
    workflow = """
        [model]
        formula = "cases ~ 1"
        regions = "r.parquet"
        table = { path = "t.csv", where = { sex = "All" } }
        id = "id"
        time = "when"
        suppressed = { c = [1, 4], ":" = "missing" }
        absent = "zero"
    """
    assert main(["plan", str(written(tmp_path / "w.toml", workflow))]) == 0
    shown = capsys.readouterr().out
    for line in [
        "(EPSG:32631)",
        "rows: 47 kept of 53",
        "left out: 5 rows whose 'sex' is not 'All'",
        "left out: 1 rows that are totals",
        "id: 'id', with 12 of the 12 regions",
        "from 2023-03-06, 2023-03-13, 2023-03-20 to 2023-03-27, in steps of 7 days",
        "mark 'c': 2 rows, 1 to 4",
        "mark ':': 1 rows, missing",
        "no row: 1 counts, 0",
    ]:
        assert line in shown
