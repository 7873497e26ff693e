"""The atlas in Chromium: a country's size and time to usable, and one step of a long series."""

import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import england
import numpy as np
import pandas as pd
from measure import ROUNDS, data, published_fit, report, spread, timed

import sdalgcp_dask as sda

if TYPE_CHECKING:
    from playwright.sync_api import Browser, Page

OFFLINE = ["--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
OFFLINE += ["--disable-component-update", "--disable-sync"]
# The second frame starts only once the first has been painted.
PAINTED = "new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done)))"
STEPS = """async () => {
    const slider = document.getElementById("time");
    const milliseconds = [];
    for (let time = 0; time <= slider.max; time++) {
        const started = performance.now();
        slider.value = time;
        slider.dispatchEvent(new Event("input"));
        await new Promise((done) => requestAnimationFrame(() => setTimeout(done)));
        milliseconds.push(performance.now() - started);
    }
    return milliseconds;
}"""


@contextmanager
def chromium() -> Iterator["Browser"]:
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"), args=OFFLINE)


def opened(browser: "Browser", path: Path) -> tuple[float, "Page"]:
    """The seconds until the map is painted and the controls work."""
    page = browser.new_page(viewport={"width": 1360, "height": 900})
    started = time.perf_counter()
    page.goto(path.absolute().as_uri())
    page.wait_for_selector("body:not([aria-busy])")
    page.evaluate(PAINTED)
    return time.perf_counter() - started, page


def opening(label: str, fit: sda.Fit, groups: pd.Series, folder: Path) -> None:
    writing, path = timed(fit.atlas, folder / "opened.html", unit="person-years", groups=groups)
    report(f"{label}: the atlas's file", f"{path.stat().st_size / 1e6:.1f} MB, written in {writing:.1f} s", "25 MB")
    seconds = []
    with chromium() as browser:
        for _ in range(ROUNDS):
            taken, page = opened(browser, path)
            seconds.append(taken)
            page.close()
    report(f"{label}: the atlas is usable after", f"{spread(seconds, 1)} s", "3 s")


def stepping(label: str, fit: sda.Fit, folder: Path) -> None:
    with chromium() as browser:
        page = opened(browser, fit.atlas(folder / "stepped.html"))[1]
        page.click("tbody button")
        page.click("#whole")
        steps = page.evaluate(STEPS)
    found = f"median {np.median(steps):.0f} ms, longest {max(steps):.0f} ms, over {len(steps)} steps"
    report(f"{label}: one step of the atlas in time", found, "100 ms")


def real(folder: Path) -> None:
    names = pd.read_parquet(data(england.REGIONS), columns=["LSOA11CD", "LSOA11NM"]).set_index("LSOA11CD")["LSOA11NM"]
    districts = names.str.rpartition(" ")[0].rename("district")
    fit = published_fit(england.FORMULA, data(england.REGIONS), id="LSOA11CD", nugget=True)
    opening("England, with districts", fit, districts, folder)
    table = pd.read_parquet(data("dengue/cases.parquet")).query("year > 2000")
    # The page has as much to draw without the field, which takes minutes to fit.
    formula = "cases ~ tmin + C(month) + offset(log(pop))"
    dengue = published_fit(
        formula, data("dengue/regions.parquet"), table, id="id", time=["year", "month"], spatial=False
    )
    stepping("Dengue", dengue, folder)
