"""Headless Chromium, for the tests of pages."""

import base64
import json
import os
import re
import shutil

import pytest
from selenium import webdriver

FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --disable-dev-shm-usage"
)
A4, LETTER = (8.27, 11.69), (8.5, 11)


class Browser:
    def __init__(self):
        options = webdriver.ChromeOptions()
        options.binary_location = shutil.which("chromium")
        for flag in [*FLAGS.split(), "--host-resolver-rules=MAP * ~NOTFOUND"]:
            options.add_argument(flag)
        if hasattr(os, "geteuid") and os.geteuid() == 0:
            options.add_argument("--no-sandbox")
        options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
        self.driver = webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver")))

    def open(self, path, width=400, scheme="light", media="screen", height=800):
        screen = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
        self.driver.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
        features = [{"name": "prefers-color-scheme", "value": scheme}]
        self.driver.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": media, "features": features})
        self.driver.get("about:blank")
        self.driver.get_log("performance")
        self.driver.get(path.as_uri())
        self.run("document.querySelectorAll('details').forEach(each => each.open = true)")

    def run(self, script):
        return self.driver.execute_script(script)

    def text(self):
        return self.run("return document.body.innerText")

    def printed(self, paper):
        """As a PDF, on paper of this width and height in inches."""
        size = dict(zip(("paperWidth", "paperHeight"), paper, strict=True))
        return base64.b64decode(self.driver.execute_cdp_cmd("Page.printToPDF", size)["data"])

    def sheets(self, paper):
        return len(re.findall(rb"/Type /Page\b", self.printed(paper)))

    def faults(self):
        """Console messages, requests for anything but the page, and whatever does not fit."""
        events = [json.loads(entry["message"])["message"] for entry in self.driver.get_log("performance")]
        urls = [e["params"]["request"]["url"] for e in events if e["method"] == "Network.requestWillBeSent"]
        assert self.driver.current_url in urls
        return [
            *(entry["message"] for entry in self.driver.get_log("browser")),
            *(url for url in urls if url != self.driver.current_url and not url.startswith("data:")),
            *self.run(_MISFITS),
        ]


_MISFITS = """
const page = document.documentElement, faults = [];
if (page.scrollWidth > page.clientWidth) faults.push(`the page is ${page.scrollWidth} pixels wide`);
for (const image of document.images) if (!image.naturalWidth) faults.push(`broken picture: ${image.alt}`);
for (const text of document.querySelectorAll('svg text')) {
    const inner = text.getBoundingClientRect(), outer = text.closest('svg').getBoundingClientRect();
    if (inner.left < outer.left - 2 || inner.right > outer.right + 2)
        faults.push(`cut off: ${text.textContent}`);
}
return faults;
"""


@pytest.fixture(scope="session")
def browser():
    if not (shutil.which("chromium") and shutil.which("chromedriver")):
        pytest.skip("chromium and chromedriver are not on PATH")
    opened = Browser()
    yield opened
    opened.driver.quit()
