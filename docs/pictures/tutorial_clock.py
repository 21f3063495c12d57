"""Draws clock.png and watch.png, in a minute and with Chromium: `python docs/pictures/tutorial_clock.py`."""

import re
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

from selenium import webdriver

import hil

HERE = Path(__file__).parent
FLAGS = "--headless --no-sandbox --disable-background-networking --hide-scrollbars"

with tempfile.TemporaryDirectory() as folder:
    scenario = Path(folder, "fleet.toml")
    scenario.write_text(
        re.search(r"```toml\n(.*?)```", (HERE.parent / "tutorial-clock.md").read_text(), re.S)[1]
    )
    hil.clock(scenario).plot("each PMU's clock").savefig(HERE / "clock.png", dpi=90)

    options = webdriver.ChromeOptions()
    for flag in FLAGS.split():
        options.add_argument(flag)
    service = webdriver.ChromeService(shutil.which("chromedriver"))
    with webdriver.Chrome(options, service) as browser, hil.serve(scenario) as served:
        command = ["pmu-hil", "watch", *served.urls, "--port", "0"]
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as watching:
            url = re.search(r"http\S+", watching.stderr.readline())[0]
            time.sleep(45)
            screen = {"width": 1280, "height": 1280, "deviceScaleFactor": 1, "mobile": False}
            browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
            browser.get(url)
            time.sleep(4)
            browser.save_screenshot(HERE / "watch.png")
            watching.terminate()
