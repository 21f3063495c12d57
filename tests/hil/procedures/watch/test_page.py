"""The page in Chromium."""

import os
import shutil

import pytest
from selenium import webdriver
from selenium.webdriver.support.wait import WebDriverWait

from hil.procedures.watch import web
from hil.procedures.watch.snapshot import Snapshot
from hil.sources.streams.samples import Channel
from tests.hil.procedures.watch.fleets import Pmu, sound, step, watched
from tests.requirements import unavailable

MARKUP = "<img src=x onerror=alert(1)>"
FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --window-size=1400,900"
)


@pytest.fixture(scope="module")
def browser():
    chromium, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (chromium and driver):
        unavailable("chromium and chromedriver are not installed", "PMU_HIL_REQUIRE_BROWSER")
    options = webdriver.ChromeOptions()
    options.binary_location = chromium
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    is_root = hasattr(os, "geteuid") and os.geteuid() == 0  # for whom Chromium has no sandbox
    for flag in FLAGS.split() + ["--no-sandbox"] * is_root:
        options.add_argument(flag)
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as opened:
        yield opened


@pytest.fixture(scope="module")
def stepped():
    channels = Channel("V1", "voltage", "+"), Channel("I1", "current", "+")
    return watched([Pmu(MARKUP, 20, step(6, 30), channels=lambda _: channels), *sound(2)], 12)[0]


def value(browser, expression):
    return browser.execute_script(f"const $ = (s) => [...document.querySelectorAll(s)]; return {expression}")


def wait_for(browser, expression):
    WebDriverWait(browser, 60, 0.1).until(lambda _: value(browser, expression))


def test_the_page_follows_the_watch_and_says_when_it_has_ended(browser, stepped):
    latest = [Snapshot()]
    with web.serving(web.web_app(lambda: latest[-1], "127.0.0.1"), "127.0.0.1", 0) as url:
        browser.get(url)
        assert "Waiting" in value(browser, "$('#summary')[0].textContent")
        latest.append(stepped)
        wait_for(browser, "$('#clock .js-line').length === 3")
        for plot in ("frequency", "magnitude", "angle"):
            assert value(browser, f"$('#{plot} .js-line').length") == 3
        assert value(browser, "$('#clock')[0].data[3].y.at(-1)") == pytest.approx(30, abs=2)
        cells = value(browser, "$('tr.fault td').map((cell) => cell.textContent)")
        assert cells[1:3] == [MARKUP, "stepped (now)"] and cells[4] == "50.020"
        assert f"{MARKUP} stepped by" in value(browser, "$('#events .fault')[0].textContent")
        assert value(browser, "$('#events time')[0].textContent").startswith("2026-05-28 20:26")
        assert "SOUND_0" in value(browser, "$('#reference')[0].textContent")  # and not the first by name
        voltage, current = value(browser, "$('#channels li').map((each) => each.textContent)")
        assert voltage.endswith(" kV at 19.5°") and current.endswith(" A at -10.5°")  # 30 µs are 0.54°
        assert "rotate(10." in value(browser, "$('#diagram .current')[0].getAttribute('transform')")
        wait_for(browser, "$('#timeline .f').length === 1")
        browser.find_element("css selector", "#spans [value=month]").click()
        wait_for(browser, "$('#ticks small')[0].textContent.startsWith('04-28')")
        assert value(browser, "$('img').length") == 0

        browser.find_element("css selector", "tr.fault input").click()
        wait_for(browser, "$('#angle .js-line').length === 2")
        fetched = value(browser, "performance.getEntriesByType('resource').map((each) => each.name)")
        assert fetched and all(each.startswith(url) for each in fetched)
        assert browser.get_log("browser") == []
    wait_for(browser, "!$('#stale')[0].hidden")


def test_on_a_phone_no_figure_is_off_the_screen(browser, stepped, monkeypatch):
    monkeypatch.setattr(web, "plotly_script", lambda: None)
    phone = {"width": 360, "height": 740, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", phone)
    with web.serving(web.web_app(lambda: stepped, "127.0.0.1"), "127.0.0.1", 0) as url:
        browser.get(url)
        wait_for(browser, "$('#timeline .cells').length === 3")
        edges = value(browser, "$('td, .cells, #diagram').map((each) => each.getBoundingClientRect().right)")
        browser.get("about:blank")
    browser.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})
    assert max(edges) <= 360


def test_without_plotly_it_has_the_table_and_names_the_extra(browser, stepped, monkeypatch):
    monkeypatch.setattr(web, "plotly_script", lambda: None)
    with web.serving(web.web_app(lambda: stepped, "127.0.0.1"), "127.0.0.1", 0) as url:
        browser.get(url)
        wait_for(browser, "$('#pmus tr').length === 3")
        assert "pmu-hil[watch]" in value(browser, "document.body.innerText")
        browser.get("about:blank")
