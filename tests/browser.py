"""Pages in headless Chromium, which can reach no network.

Without Chromium, or without Leaflet's files for the interactive map, the tests that need them are
skipped. Where GEOSAE_CHROMIUM and GEOSAE_LEAFLET name them, as in CI, they fail instead.
"""

import os
import re
import shutil
from contextlib import contextmanager
from pathlib import Path

import pytest

DESKTOP, PHONE = {"width": 1280, "height": 800}, {"width": 375, "height": 700}
LEAFLET = re.compile(r"/leaflet@[\d.]+/dist/(leaflet\.(?:js|css))$")
FLAGS = [
    *("--disable-gpu", "--disable-quic", "--disable-background-networking"),
    *("--disable-component-update", "--disable-sync", "--host-resolver-rules=MAP * ~NOTFOUND"),
]


def chromium():
    if named := os.environ.get("GEOSAE_CHROMIUM"):
        assert shutil.which(named), f"GEOSAE_CHROMIUM is {named}, which is not a program"
        return shutil.which(named)
    found = next(filter(None, map(shutil.which, ["chromium", "google-chrome", "chrome"])), None)
    return found or pytest.skip("install Chromium, or name it in GEOSAE_CHROMIUM")


def leaflet():
    if not (named := os.environ.get("GEOSAE_LEAFLET")):
        pytest.skip("set GEOSAE_LEAFLET to the dist folder of npm's leaflet package")
    assert Path(named, "leaflet.js").is_file(), f"GEOSAE_LEAFLET is {named}, with no leaflet.js"
    return Path(named)


@contextmanager
def opened(path, *, with_leaflet=False, viewport=DESKTOP, **settings):
    """The page. A console error, a dialog or a request for anything else fails the test."""
    program, folder, faults = chromium(), leaflet() if with_leaflet else None, []
    from playwright.sync_api import sync_playwright

    def answer(route):
        address = route.request.url
        if address == path.as_uri():
            route.continue_()
        elif folder and (file := LEAFLET.search(address)):
            route.fulfill(path=folder / file[1])
        else:
            faults.append(f"asked for {address}")
            route.abort()

    def logged(message):
        if message.type in ("error", "warning"):
            faults.append(message.text)

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=FLAGS)
        try:
            page = browser.new_context(viewport=viewport, offline=True, **settings).new_page()
            page.route("**/*", answer)
            page.on("console", logged)
            page.on("pageerror", lambda error: faults.append(str(error)))
            page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
            page.goto(path.as_uri())
            yield page
        finally:
            browser.close()
    assert faults == []
