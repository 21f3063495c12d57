"""The paper's filter beside filterpy's, and the time that `study paper` takes."""

import subprocess
import sys
import tempfile

import numpy as np

from estimator.sase import Sase
from tests.benchmarks.figures import Figure, best_seconds
from tests.benchmarks.filterpy_peer import FilterpySase, filterpy_seconds_per_frame, paper_case


def measure():
    grid, buses, window = paper_case()
    sase, frames = Sase(grid.prior(), buses, grid.nominal_hz), len(window.time_s)
    np.testing.assert_allclose(sase.track(window), FilterpySase(grid, buses).track(window), atol=1e-9)
    peer_s, update_only_s = filterpy_seconds_per_frame(), filterpy_seconds_per_frame(predict=False)
    frame_s = best_seconds(lambda: sase.track(window), 300) / frames
    window_s = best_seconds(lambda: sase.update(window), 300)
    ours = f"ours {frame_s * 1e6:.1f} µs a frame, given a second's {frames} frames together"
    work = "The paper's filter, `ieee123`, 8 PMUs, every voltage after every frame"
    ratio = peer_s / frame_s
    yield Figure(work, ratio, "x", "100 x", ratio >= 100, f"filterpy {peer_s * 1e3:.2f} ms; {ours}")
    beside = f"filterpy {update_only_s * 1e3:.2f} ms; {ours}"
    yield Figure(
        "The same, filterpy skipping its idle predict step", update_only_s / frame_s, "x", "", None, beside
    )
    work = "The paper's filter, once a window of 30 frames, with all uncertainties"
    yield Figure(work, window_s * 1e6, "µs", "", None, f"filterpy {peer_s * frames * 1e3:.0f} ms")
    with tempfile.TemporaryDirectory() as folder:
        program = [sys.executable, "-c", "from hil.cli.main import main; main()"]
        command = [*program, "study", "paper", "--out", folder]
        seconds = best_seconds(lambda: subprocess.run(command, check=True, capture_output=True), 1)
    yield Figure("`study paper`, 500 runs, with its report", seconds, "s", "under 60 s", seconds < 60)
