"""The atlas as its readers use it."""

import io

import numpy as np
import pandas as pd
import pytest
from browsing import centre_of, chromium, downloaded, opened
from PIL import Image
from studies import lattice, panel, quick_fit

import sdalgcp_dask as sda

MARKUP = "</script><img src=x onerror=\"document.title='run'\">"
NAMES = [MARKUP, "=1+1", "São Tomé", 'A "quoted", name', *(f"Place {number}" for number in range(4, 25))]
REGIONS = lattice(5, cases=12).assign(name=NAMES)
YEARS = (2001, 2002, 2003, 2004)
HIGHER = (200, 64, 47)
UNCLEAR = (228, 225, 218)
LOWER = (60, 133, 189)


@pytest.fixture(scope="module")
def browser():
    with chromium() as launched:
        yield launched


@pytest.fixture(scope="module")
def desktop(browser):
    context = browser.new_context(viewport={"width": 1100, "height": 900}, reduced_motion="reduce")
    context.grant_permissions(["clipboard-read", "clipboard-write"])
    return context


@pytest.fixture(scope="module")
def fit():
    return quick_fit(REGIONS, id="id")


@pytest.fixture(scope="module")
def url(fit, tmp_path_factory):
    path = tmp_path_factory.mktemp("atlas") / "atlas.html"
    return fit.atlas(path, MARKUP, source=MARKUP, period="2020", unit="people", per=1000, hide_below=0).as_uri()


def patches(page):
    """The pixels (25, 64, 3) at the middle of each square."""
    page.evaluate("scrollTo(0, 0)")
    image = np.asarray(Image.open(io.BytesIO(page.screenshot())).convert("RGB"))
    centres = np.round(centre_of(page, np.arange(25))).astype(int).T
    return np.array([image[y - 4 : y + 4, x - 4 : x + 4].reshape(-1, 3) for x, y in centres])


def classes_of(predicted):
    return np.where(predicted["relative_risk_lower"] > 1, 1, np.where(predicted["relative_risk_upper"] < 1, -1, 0))


def colours_of(predicted):
    return np.array([UNCLEAR, HIGHER, LOWER])[classes_of(predicted)]


def test_the_map_shows_each_areas_risk_and_uncertainty_where_the_area_is(desktop, fit, url):
    predicted = fit.predict()
    classes = classes_of(predicted)
    assert set(classes) == {-1, 0, 1}
    with opened(desktop, url) as page:
        pixels = patches(page).astype(int)
        np.testing.assert_array_equal(np.ptp(pixels, axis=1).any(axis=1), classes == 0)
        np.testing.assert_array_equal(np.sign(pixels[:, 0, 0] - pixels[:, 0, 2])[classes != 0], classes[classes != 0])
        page.click("text=Higher or lower >> nth=0")
        np.testing.assert_array_equal(patches(page)[:, 0], colours_of(predicted))
        assert f"higher than the reference in {(classes == 1).sum()} of 25" in page.inner_text("#finding")

        area = int(predicted["observed"].argmax("region"))
        own = predicted.isel(region=area)
        interval = f"{own['relative_risk_lower']:.2f} to {own['relative_risk_upper']:.2f}"
        page.mouse.move(*centre_of(page, area))
        assert f"{own['relative_risk']:.2f} ({interval})" in page.inner_text("#tip")
        assert f"observed {own['observed']:.0f}, expected {own['expected']:.1f}" in page.inner_text("#tip")
        page.mouse.click(*centre_of(page, area))
        assert page.inner_text("#details h2") == NAMES[area]
        assert interval in page.inner_text("#details")


def test_the_table_sorts_and_its_csv_has_the_estimates_but_no_formula(desktop, fit, url):
    predicted = fit.predict().to_dataframe()
    with opened(desktop, url) as page:
        assert page.title() == page.inner_text("h1") == MARKUP
        page.click("#sort-observed")
        assert page.inner_text("tbody td:nth-of-type(4) >> nth=0") == f"{predicted['observed'].max():.0f}"
        page.click("#sort-code")
        assert page.locator("tbody th").all_inner_texts() == NAMES[:15]
        page.click("tbody button >> nth=0")
        assert page.inner_text("#details h2") == MARKUP
        page.click("#next")
        assert page.locator("tbody th").all_inner_texts() == NAMES[15:]
        assert page.locator("img").count() == 0
        table = downloaded(page, "#download").set_index("code")
    assert table["name"].tolist() == [MARKUP, "'=1+1", *NAMES[2:]]
    np.testing.assert_allclose(table["relative_risk_upper"], predicted["relative_risk_upper"], rtol=1e-3)
    np.testing.assert_allclose(table["rate_per_1000_people"], 1000 * predicted["rate"], rtol=1e-3)
    np.testing.assert_array_equal(table["observed"], predicted["observed"])


def test_a_small_count_is_a_range_in_the_details_and_the_csv(desktop, tmp_path):
    fit = quick_fit(REGIONS.assign(cases=(REGIONS["cases"] + 5).mask(REGIONS.index == 4, 2)), id="id", spatial=False)
    with opened(desktop, fit.atlas(tmp_path / "atlas.html").as_uri()) as page:
        page.mouse.click(*centre_of(page, 4))
        assert "1 to 4" in page.inner_text("#details")
        assert "no one can be identified" in page.inner_text("#details")
        assert "any count of 1 to 4 is given only as that range" in page.inner_text(".guide")
        page.click("#sort-observed")
        page.click("#sort-observed")
        assert page.inner_text("tbody td:nth-of-type(4) >> nth=0") == "1 to 4"
        table = downloaded(page, "#download").set_index("code")
    assert table["note"].dropna().to_dict() == {"0004": "observed 1 to 4"}
    assert table.index[table["observed"].isna()].tolist() == ["0004"]


def test_a_keyboard_searches_zooms_and_chooses_and_a_link_keeps_the_view(desktop, url):
    with opened(desktop, url) as page:
        page.focus("#print")
        page.keyboard.press("Tab")
        page.keyboard.press("ArrowRight")
        page.keyboard.press("Tab")
        page.keyboard.type("sao t")
        page.keyboard.press("Enter")
        assert page.inner_text("#details h2") == "São Tomé"
        page.keyboard.type("001")
        page.keyboard.press("ArrowDown")
        page.keyboard.press("ArrowDown")
        page.keyboard.press("Enter")
        assert page.inner_text("#details h2") == "Place 11"
        page.keyboard.press("Tab")
        page.keyboard.press("Enter")
        assert page.inner_text("#details h2") == "Place 12"
        whole = page.inner_text(".leaflet-control-scale")
        page.keyboard.press("+")
        assert page.inner_text(".leaflet-control-scale") != whole
        seen = patches(page)
        page.click("#share")
        page.wait_for_selector("text=Link copied")
        link = page.evaluate("navigator.clipboard.readText()")
    with opened(desktop, link) as page:
        assert page.inner_text("#details h2") == "Place 12"
        assert page.is_checked("[value=classes]")
        np.testing.assert_array_equal(np.delete(patches(page), 12, 0)[:, 0], np.delete(seen, 12, 0)[:, 0])


def test_a_phone_needs_no_sideways_scroll_and_a_tap_chooses(browser, url):
    phone = browser.new_context(viewport={"width": 360, "height": 900}, has_touch=True, device_scale_factor=2)
    with opened(phone, f"{url}#time=never&area=none&at=1_x&sort=%3Cb%3E") as page:
        assert page.evaluate("document.documentElement.scrollWidth") == 360
        page.touchscreen.tap(*centre_of(page, 7))
        page.wait_for_selector("#details h2:text-is('Place 7')")
        page.fill("#search", "place 19")
        page.keyboard.press("Enter")
        page.wait_for_selector("#pinned b:text-is('Place 19')")


def test_time_moves_through_a_forecast_and_the_chooser_keeps_the_area(desktop, tmp_path):
    regions = REGIONS.drop(columns="cases")
    tables = {"lung": panel(regions, YEARS), "liver": panel(regions, YEARS[1:], seed=1)}
    tables["liver"]["cases"] = tables["liver"]["cases"].where(tables["liver"]["year"] < 2004)
    fits = {name: quick_fit(regions, table=table, id="id", time="year") for name, table in tables.items()}
    ahead = fits["lung"].forecast(regions[["id"]].assign(year=2005))
    path = sda.atlas(fits, tmp_path / "atlas.html", forecast={"lung": ahead}, hide_below=0)
    with opened(desktop, f"{path.as_uri()}#view=classes&area=0008") as page:
        assert page.inner_text("#when").strip() == "2004"
        page.focus("#time")
        page.keyboard.press("End")
        assert "2005 (forecast)" in page.inner_text("#finding")
        median = np.sqrt(ahead["relative_risk_lower"] * ahead["relative_risk_upper"])
        assert page.inner_text("#details .risk") == f"{median[8, 0]:.2f} times the reference (median)"
        assert [page.locator(f"#chart .{kind}").count() for kind in ("forecast", "own", "whole")] == [1, 2, 2]
        page.fill("#time", "1")
        np.testing.assert_array_equal(patches(page)[:, 0], colours_of(fits["lung"].predict().sel(time=2002)))
        table = downloaded(page, "#download-all")
        assert table.groupby("time")["note"].count().to_dict() == {**dict.fromkeys(YEARS, 0), 2005: 25}
        page.select_option("#layer", "liver")
        assert "0008 · liver · 2002" in page.inner_text("#details")
        np.testing.assert_array_equal(patches(page)[:, 0], colours_of(fits["liver"].predict().sel(time=2002)))
        page.click("#play")
        page.wait_for_selector("#finding:has-text('In 2004 (predicted)')")
        page.evaluate("location.hash = 'show=liver'")
        page.wait_for_selector("#finding:has-text('In 2003,')")
        page.fill("#time", "0")
        page.click("#play")
        # The page's own delayed write can come between a new address and the event that announces it.
        page.evaluate("location.hash = 'show=lung&time=2002'; history.replaceState(null, '', '#show=liver')")
        page.wait_for_selector("#finding:has-text('lung: In 2002,')")
        assert page.inner_text("#play") == "Play"


def test_boundaries_change_with_the_time_on_a_map_with_no_crs(desktop, tmp_path):
    merged = REGIONS.assign(id=REGIONS["id"].replace({"0000": "new", "0001": "new"})).dissolve("id", aggfunc="sum")
    rows = pd.concat([REGIONS.assign(year=2001), merged.reset_index().assign(year=2002)]).drop(columns="name")
    fit = quick_fit(rows.set_crs(None, allow_override=True), id="id", time="year", spatial=False)
    with opened(desktop, fit.atlas(tmp_path / "atlas.html").as_uri()) as page:
        page.mouse.click(*centre_of(page, 1))
        assert page.inner_text("#details h2") == "new"
        page.fill("#time", "0")
        assert "no part of the map" in page.inner_text("#details")
        page.mouse.click(*centre_of(page, 1))
        assert page.inner_text("#details h2") == "0001"
        assert page.locator(".leaflet-control-scale").count() == 0


def test_a_merged_area_keeps_its_name_until_then_and_its_line_breaks(desktop, tmp_path):
    merged = REGIONS.assign(id=REGIONS["id"].replace({"0005": "0004", "0009": "0004"})).dissolve("id", aggfunc="sum")
    merged.loc["0004", "name"] = "Greater Place"
    rows = pd.concat([REGIONS.assign(year=2001), *(merged.reset_index().assign(year=year) for year in (2002, 2003))])
    with pytest.warns(sda.FitWarning, match="more than one polygon"):
        fit = quick_fit(rows, id="id", time="year", spatial=False)
    with opened(desktop, fit.atlas(tmp_path / "atlas.html", hide_below=0).as_uri()) as page:
        page.fill("#search", "place 4")
        page.keyboard.press("Enter")
        assert page.inner_text("#details h2") == "Greater Place"
        assert "Place 4 became Greater Place, with another boundary, in 2002." in page.inner_text("#details")
        assert page.get_attribute("#chart .own", "d").count("M") == 2
        page.fill("#time", "0")
        assert page.inner_text("#details h2") == "Place 4"


def test_each_fit_fills_the_map_and_says_its_time_its_suppressed_counts_and_why_an_area_has_its_class(
    desktop, fit, tmp_path
):
    cases = REGIONS["cases"].astype(object).mask(REGIONS.index == 4, "1-9")
    far = REGIONS.assign(cases=cases, year=2019).set_geometry(REGIONS.translate(90_000))
    other = quick_fit(far, id="id", time="year", spatial=False)
    reference = other.predict()["rate_lower"].item(4) / 1.0002
    path = sda.atlas({"near": fit, "far": other}, tmp_path / "atlas.html", reference=reference, hide_below=0)
    with opened(desktop, path.as_uri()) as page:
        page.select_option("#layer", "far")
        assert page.inner_text("#finding").startswith("far: In 2019,")
        page.mouse.click(*centre_of(page, 4))
        details = page.inner_text("#details")
        assert all(text in details for text in ("Place 4", "Likely higher", "1.0002 to", "1 to 9"))
        assert downloaded(page, "#download").set_index("code")["note"].dropna().to_dict() == {"0004": "observed 1 to 9"}
        page.evaluate("location.hash = 'show=near&stripes=off'")
        page.wait_for_selector("#stripes:not(:checked)")
        page.mouse.click(*centre_of(page, 20))
        assert page.inner_text("#details h2") == "Place 20"
