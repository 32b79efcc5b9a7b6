"""The system's Chromium, kept off the network, for the report's tests and benchmark."""

import shutil
from contextlib import contextmanager

from playwright.sync_api import sync_playwright

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
QUIET = [
    *("--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"),
    *("--disable-component-update", "--disable-sync", "--host-resolver-rules=MAP * ~NOTFOUND"),
]


@contextmanager
def chromium():
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=QUIET)
        yield browser
        browser.close()


@contextmanager
def opened(browser, output, address="", state="complete", width=1360):
    """The report of an output folder, which must raise no error and ask for nothing but files."""
    page, faults = browser.new_page(viewport={"width": width, "height": 900}), []
    page.on("pageerror", faults.append)
    page.on("request", lambda r: r.url.startswith(("file:", "data:")) or faults.append(r.url))
    try:
        page.goto((output / "report.html").as_uri() + address)
        page.wait_for_function(f"['{state}', 'complete'].includes(document.body.dataset.state)")
        yield page
    finally:
        page.close()
        assert not faults
