"""Finding a place in the atlas, reading it rightly, and using it on a phone and on paper."""

import re
import time

import numpy as np
import pandas as pd
import pytest
from browsing import centre_of, chromium, downloaded, opened
from studies import lattice, panel, quick_fit

import sdalgcp_dask as sda

MARKUP = "<img src=x onerror=\"document.title='run'\">"
# Each column of squares is a district, but for the last two, which are one.
DISTRICTS = np.repeat(["Kingston upon Hull", "Solihull", MARKUP, "Leeds", "Leeds"], 5)
NAMES = [f"{district} {41 + area:03d}A" for area, district in enumerate(DISTRICTS)]
NAMES[5:8] = ["Stoke-on-Trent", "St. Helens", "King's Lynn"]
REGIONS = lattice(5).drop(columns="cases").assign(name=NAMES, district=DISTRICTS)
PLACES = pd.DataFrame({"id": ["0003", "0020", "0021"], "postcode": ["HU1 2AB", "LS6 1AA", "LS6 2AA"]})
YEARS = ["2001/02", "2002/03", "2003/04", "2004/05"]
A4_WIDTH = 703  # pixels between the margins


@pytest.fixture(scope="module")
def fit():
    table = panel(REGIONS, range(4)).assign(year=YEARS * 25)
    table["cases"] = (table["cases"] * np.tile([1, 1, 2, 3], 25)).where(table["year"] != YEARS[1])
    return quick_fit(REGIONS, table=table, id="id", time="year")


@pytest.fixture(scope="module")
def ahead(fit):
    return fit.forecast(REGIONS[["id"]].assign(year="2005/06"), count_thresholds=60)


@pytest.fixture(scope="module")
def url(fit, ahead, tmp_path_factory):
    path = sda.atlas(
        {"Lung": fit, "Liver": fit},
        tmp_path_factory.mktemp("atlas") / "atlas.html",
        unit="people",
        hide_below=0,
        forecast={"Liver": ahead},
        groups="district",
        places=PLACES.assign(town=[MARKUP, "Headingley", "Headingley"]),
        notes=f"First.\n\n{MARKUP}",
        labels={"x": "deprivation"},
    )
    return path.as_uri()


@pytest.fixture(scope="module")
def browser():
    with chromium() as launched:
        yield launched


@pytest.fixture(scope="module")
def desktop(browser, url):
    with opened(browser.new_context(viewport={"width": 1100, "height": 900}, reduced_motion="reduce"), url) as page:
        yield page
        assert page.locator("img").count() == 0


@pytest.fixture
def page(desktop):
    return follow(desktop, "")


def follow(page, link):
    script = (
        "link => new Promise(done => { addEventListener('hashchange', () => setTimeout(done)); location.hash = link })"
    )
    # An address that did not change would announce nothing.
    page.evaluate(script, f"{link}&{time.monotonic_ns()}")
    page.evaluate("document.activeElement.blur(); scrollTo(0, 0)")
    return page


def search(page, query):
    page.fill("#search", query)
    return page.locator("#matches li").all_inner_texts()


def named(page):
    return page.get_attribute("#labels", "aria-label")


@pytest.mark.parametrize(
    ("query", "first"),
    [
        ("Stoke on Trent", "Stoke-on-Trent"),
        ("saint helens", "St. Helens"),
        ("King\u2019s Lynn", "King's Lynn"),
        ("Leeds 59A", "Leeds 059A"),
        ("59a leeds", "Leeds 059A"),
        ("ls61aa", "LS6 1AA in Leeds 061A"),
        ("olihul", "Show all 5 areas"),
        ("Paris", "No area matches"),
    ],
)
def test_a_search_matches_word_by_word(desktop, query, first):
    desktop.fill("#search", query)
    desktop.wait_for_function("first => document.getElementById('match-0')?.innerText.startsWith(first)", arg=first)


def test_a_query_is_counted_filters_the_table_frames_the_map_and_survives_a_loss_of_focus(page):
    options = search(page, "Hull")
    assert options[:2] == ["Show all 5 areas that match", "Kingston upon Hull 5 areas"]
    assert not any("Solihull" in option for option in options)
    assert sorted(page.locator("tbody th").all_inner_texts()) == NAMES[:5]
    page.click("h1")
    page.focus("#search")
    assert page.locator("#matches li").all_inner_texts() == options
    assert page.is_hidden("#locator")
    search(page, "headingley")
    page.keyboard.press("Enter")
    assert page.inner_text("#table-title") == "2 areas matching “Headingley” in 2004/05"
    assert downloaded(page, "#download")["code"].sort_values().tolist() == ["0020", "0021"]
    assert page.is_visible("#locator")
    assert "Leeds 061A" in named(page)


def test_the_whole_map_opens_on_named_districts_that_have_their_own_figures(page, fit):
    assert page.inner_text("#table-title") == "All districts in 2004/05"
    assert "Solihull" in named(page)
    page.mouse.click(*centre_of(page, 22))
    own = fit.aggregate(groups="district").sel(region="Leeds", time=2004)
    details = page.inner_text("#details")
    assert details.startswith("Leeds")
    assert f"{own['relative_risk_lower']:.2f} to {own['relative_risk_upper']:.2f}" in details
    assert f"Observed cases\n{own['observed']:,.0f}" in details
    assert page.inner_text("#table-title") == "10 areas of Leeds in 2004/05"
    page.click("#level :text('Areas')")
    page.mouse.click(*centre_of(page, 22))
    assert page.inner_text("#details h2") == "Leeds 063A"


def test_a_small_chosen_area_has_a_ring(page):
    """At this zoom a square is 5 pixels wide."""
    page.set_viewport_size({"width": 70, "height": 900})
    page.wait_for_function("() => document.getElementById('labels').width < 100")
    follow(page, "area=0012&at=whole")
    reach = """() => {
        const marks = document.getElementById("labels").nextElementSibling;
        const row = marks.getContext("2d").getImageData(0, marks.height / 2, marks.width, 1).data;
        return (row.findLastIndex(Boolean) - row.findIndex(Boolean)) / 4;
    }"""
    assert page.evaluate(reach) > 28
    page.set_viewport_size({"width": 1100, "height": 900})
    page.wait_for_function("() => document.getElementById('labels').width > 500")


def test_a_double_click_keeps_the_choice_and_back_undoes_each_one(page):
    follow(page, "level=areas")
    page.mouse.click(*centre_of(page, 5))
    page.mouse.click(*centre_of(page, 6))
    page.click("#earlier")
    page.click("#earlier")
    page.go_back()
    page.wait_for_selector("#when:has-text('2004/05')")
    assert page.inner_text("#details h2") == "St. Helens"
    page.go_back()
    page.wait_for_selector("#details h2:text-is('Stoke-on-Trent')")
    search(page, "King's")
    search(page, "King's Lynn")
    page.keyboard.press("Enter")
    page.go_back()
    page.wait_for_selector("#details h2:text-is('Stoke-on-Trent')")
    assert page.input_value("#search") == ""
    page.mouse.dblclick(*centre_of(page, 18))
    page.wait_for_selector("#locator")
    assert page.inner_text("#details h2") == "Stoke-on-Trent"


def test_a_link_says_what_it_did_not_find(page):
    assert follow(page, "area=<img src=x>&time=1900").inner_text("#notice") == (
        "This map has no “<img src=x>” and no “1900”."
    )
    page.mouse.click(*centre_of(page, 0))
    assert page.is_hidden("#notice")


def test_the_page_says_what_is_allowed_for_and_how_many_alarms_are_false(page):
    assert re.search(r"false alarms?\. The reference is .* age are not allowed for\.$", page.inner_text("#finding"))
    assert "uses deprivation to estimate each risk" in page.inner_text(".guide")
    assert page.locator(".notes p").all_inner_texts() == ["First.", MARKUP]


def test_a_time_is_compared_with_the_whole_map_then_and_one_with_no_counts_is_marked(page, fit):
    totals = fit.predict().sel(time=2004)[["fitted", "expected"]].sum()
    assert page.inner_text("#details .risk b") == f"{totals['fitted'] / totals['expected']:.2f}"
    follow(page, "area=0008")
    page.click("text=Same year")
    own = fit.predict(reference="time").sel(region="0008", time=2004)
    assert f"{own['relative_risk_lower']:.2f} to {own['relative_risk_upper']:.2f}" in page.inner_text("#details")
    assert "The reference is the whole map at the same time." in page.inner_text("#finding")
    page.fill("#time", "1")
    assert page.inner_text("#badge") == "Predicted: no counts"
    assert "There is no count here" in page.inner_text("#details")
    solid, dotted = (path.get_attribute("d") for path in page.locator("#chart .own").all())
    assert [solid.count("M"), solid.count("L"), dotted.count("L")] == [2, 1, 2]


def test_trends_and_outbreaks_are_mapped_and_a_forecast_is_its_median(page, fit, ahead):
    follow(page, "area=0008&view=trend")
    assert f"% change a year\n{fit.trends()['change'].sel(region='0008'):+.1f}" in page.inner_text("#details")
    assert "Rising" in page.inner_text("#legend")
    follow(page, "show=Liver&area=0008")
    own = ahead.sel(region="0008").squeeze()
    assert page.inner_text("#when") == "2005/06\nForecast"
    assert f"{(ahead['outbreak_probability'] > 0.5).sum():d} of 25 areas" in page.inner_text("#finding")
    assert f"Forecast cases, median\n{own['count_median']:.0f} (" in page.inner_text("#details")
    table = downloaded(page, "#download").set_index("code").sort_index()
    np.testing.assert_allclose(table["outbreak_probability"], ahead["outbreak_probability"][:, 0], rtol=1e-3)


def test_the_first_play_starts_at_the_first_time(page):
    follow(page, "show=Liver&view=risk").click("#play")
    assert page.inner_text("#when").strip() == "2001/02"
    page.click("#play")


def test_on_paper_no_column_is_cut_and_an_area_takes_one_page(browser, url):
    with opened(browser.new_context(viewport={"width": A4_WIDTH, "height": 900}), f"{url}#show=Liver") as page:
        page.emulate_media(media="print")
        page.wait_for_selector("tbody tr >> nth=24")
        assert page.evaluate("document.getElementById('table').getBoundingClientRect().right") <= A4_WIDTH
        follow(page, "show=Liver&area=0008")
        assert len(re.findall(rb"/Type\s*/Page\b", page.pdf(prefer_css_page_size=True))) == 1


def test_a_phone_keeps_the_chosen_area_on_screen_and_scrolls_past_the_map(browser, url):
    phone = browser.new_context(viewport={"width": 375, "height": 667}, has_touch=True, is_mobile=True)

    def pinned():
        box = page.locator("#pinned").bounding_box()
        assert 0 < box["y"] < box["y"] + box["height"] <= 667
        return page.inner_text("#pinned")

    with opened(phone, f"{url}#area=0006") as page:
        assert page.evaluate("document.documentElement.scrollWidth") == 375
        assert re.match(r"St. Helens\s+Lung · 2004/05.*Relative risk \d", pinned(), re.DOTALL)
        x, y = centre_of(page, 12)
        touch = phone.new_cdp_session(page)
        for kind, rise in [("Start", 0), *(("Move", rise) for rise in range(20, 160, 20)), ("End", None)]:
            points = [] if rise is None else [{"x": x, "y": y - rise}]
            touch.send("Input.dispatchTouchEvent", {"type": f"touch{kind}", "touchPoints": points})
        page.wait_for_function("() => scrollY > 50")
        page.click("#earlier")
        page.select_option("#layer", "Liver")
        assert re.match(r"St. Helens\s+Liver · 2003/04", pinned())
