"""Opening pages from disk in Chromium."""

import json
import os
import re
import shutil
from contextlib import contextmanager

import pandas as pd
import pytest

# Without these, Chromium calls its makers' servers when it starts.
OFFLINE = ["--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
OFFLINE += ["--disable-component-update", "--disable-sync"]


@contextmanager
def chromium():
    program = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if program is None:
        give_up = pytest.fail if os.environ.get("SDALGCP_REQUIRE_BROWSER") else pytest.skip
        give_up("There is no chromium on the PATH.")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=OFFLINE)


@contextmanager
def opened(context, url):
    """A page that is ready. It must raise no error, log none, and ask for nothing but itself."""
    page = context.new_page()
    problems = []
    page.on("pageerror", lambda error: problems.append(error.stack))
    page.on("console", lambda message: message.type == "error" and problems.append(message.text))
    page.on("request", lambda request: request.url != url.split("#")[0] and problems.append(request.url))
    page.goto(url)
    page.wait_for_selector("body:not([aria-busy])")
    yield page
    page.close()
    assert problems == []


def centre_of(page, area):
    """Where some of the 5 x 5 squares are on the whole map, which has a margin of 10 pixels."""
    box = page.locator("#map").bounding_box()
    side = (min(box["width"], box["height"]) - 20) / 5
    column, row = divmod(area, 5)
    return box["x"] + box["width"] / 2 + side * (column - 2), box["y"] + box["height"] / 2 - side * (row - 2)


def downloaded(page, button):
    with page.expect_download() as download:
        page.click(button)
    return pd.read_csv(download.value.path(), dtype={"code": str}, encoding="utf-8-sig")


def embedded(path):
    return json.loads(re.search(r'type="application/json">(.*?)</script>', path.read_text("utf-8"))[1])
