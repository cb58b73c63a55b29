"""A page of ours in a real browser."""

import contextlib
import io
import shutil

import numpy as np
import pytest
from PIL import Image


@contextlib.contextmanager
def chromium():
    playwright = pytest.importorskip("playwright.sync_api")
    if not (program := shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")):
        pytest.skip("there is no Chromium on PATH")
    flags = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]
    flags += ["--use-angle=swiftshader", "--enable-unsafe-swiftshader"]  # WebGL without a graphics card
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=program, args=flags)
        yield browser
        browser.close()


class Viewer:
    """Offline. `faults` are the page's errors, its dialogs, and all that it asks for besides itself."""

    MIDDLE = 400, 300

    def __init__(self, browser, path):
        self.page = page = browser.new_page(offline=True, viewport={"width": 880, "height": 600})
        self.faults = []
        page.on("pageerror", self.faults.append)
        page.on("dialog", lambda dialog: self.faults.append(dialog.message) or dialog.dismiss())
        page.on("request", lambda request: request.url == path.as_uri() or self.faults.append(request.url))
        page.goto(path.as_uri())
        page.wait_for_selector("#plot canvas")

    def text(self, name):
        return self.page.text_content(f"#{name}")

    def fields(self):
        return self.page.locator("#field option").all_text_contents()

    def pick(self, number):
        self.page.select_option("#field", index=number)

    def slide(self, frame):
        self.page.fill("#time", str(frame))

    def read(self, x=MIDDLE[0], y=MIDDLE[1]):
        """The values and the place that the page gives for the node under the pointer."""
        self.page.mouse.move(2, 2)
        self.page.evaluate("document.getElementById('value').textContent = ''")
        for attempt in range(100):
            self.page.mouse.move(x + attempt % 2, y)
            self.page.wait_for_timeout(100)
            if text := self.text("value"):
                values, place = text.rpartition(" = ")[2].split(" at ")
                return [np.array(part.strip("()").split(","), float) for part in (values, place)]
        raise AssertionError("the page gives no value")

    def turn(self, x, y):
        mouse = self.page.mouse
        mouse.move(*self.MIDDLE)
        mouse.down()
        mouse.move(self.MIDDLE[0] + x, self.MIDDLE[1] + y, steps=4)
        mouse.up()

    def zoom(self, amount):
        self.page.mouse.move(*self.MIDDLE)
        self.page.mouse.wheel(0, -amount)

    def pixels(self, path=None):
        """Of the plot, left of the colour bar."""
        self.page.wait_for_timeout(500)
        return np.array(Image.open(io.BytesIO(self.page.screenshot(path=path))).convert("RGB"), int)[80:560, :760]
