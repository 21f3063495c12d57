import numpy as np
import pandas as pd
import pytest

from hil.procedures.closed_loop.serve import serve
from hil.procedures.recording.record import record
from tests.hil.procedures.diagnosis.captures import (
    FAULTY,
    PMU_OPTIONS,
    answer,
    by_station,
    refusal,
    world_with,
    write_capture,
)

GRID = ["--grid", "ieee123"]


@pytest.fixture(scope="module")
def world():
    return world_with({"skew_ppm": 12}, 8)


@pytest.fixture(scope="module")
def capture(tmp_path_factory, world):
    return write_capture(tmp_path_factory.mktemp("estimate") / "feeder.pcap", world)


@pytest.fixture(scope="module")
def frames(capture):
    record(capture, capture.with_suffix(".csv"), duration_s=4)
    return pd.read_csv(capture.with_suffix(".csv"), comment="#")[
        ["time", "station", "channel", "magnitude", "angle_deg"]
    ]


def phasors(rows):
    return (rows.magnitude_pu * np.exp(1j * np.radians(rows.angle_deg))).to_numpy()


def test_every_bus_is_estimated_each_second(cli, capture, world, tmp_path):
    path = tmp_path / "voltages.csv"
    result = answer(cli, "estimate", capture, *GRID, *PMU_OPTIONS, "--voltages", path, "--out", tmp_path)
    rows = pd.read_csv(path)
    assert rows.groupby("time").size().tolist() == [123] * 8
    for last in (pd.DataFrame(result["buses"]), rows.tail(123)):
        assert np.abs(phasors(last) / world.truth.voltage_pu(7 + 29 / 30) - 1).max() < 0.005
    assert by_station(result, "status")[FAULTY] == "resets"
    assert all(pmu["offset_sigma_us"] > 3 for pmu in result["pmus"])  # a sensor's phase error hides it
    assert "Estimated voltages" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "exists already" in refusal(cli, "estimate", capture, *GRID, *PMU_OPTIONS, "--voltages", path)
    assert len(pd.read_csv(path)) == len(rows)


def test_a_fixed_offset_fails(cli, tmp_path):
    capture = write_capture(tmp_path / "offset.pcap", world_with({"offset_us": 60}, 12))
    result = answer(cli, "estimate", capture, *GRID, *PMU_OPTIONS, "--skew-limit", 5, status=1)
    assert [check["name"] for check in result["checks"] if check["verdict"] != "pass"] == [
        f"skew of {FAULTY}",
        f"fault of {FAULTY}",
    ]
    assert by_station(result, "offset_us")[FAULTY] == pytest.approx(60, abs=15)


def test_a_forecast_file_mends_what_one_pmu_cannot_see(cli, tmp_path):
    grid, forecast = world_with().grid, tmp_path / "forecast.csv"
    load_kva = 1000 * grid.load_mva * np.where(np.array(grid.labels) > 60, 2.0, 0.5)
    loads = pd.DataFrame({"bus": grid.labels, "p_kw": load_kva.real, "q_kvar": load_kva.imag})
    loads[load_kva != 0].to_csv(forecast, index=False)
    world = world_with(duration_s=4, forecast={"file": str(forecast)}, loads={"sigma_percent": 2})
    command = ["estimate", write_capture(tmp_path / "a.pcap", world), *GRID, "--pmu", "BUS_35=35"]
    true = np.abs(world.truth.voltage_pu(3.9))
    results = [
        answer(cli, *command, *more) for more in ([], ["--forecast", forecast, "--load-sigma-percent", 2])
    ]
    without, informed = (np.abs(pd.DataFrame(each["buses"]).magnitude_pu - true).max() for each in results)
    assert informed < 0.005 < without
    assert "Not used, for want of a --pmu: BUS_57, BUS_77, BUS_109." in results[1]["notes"]


@pytest.mark.parametrize(
    ("factor", "words", "remedy"),
    [
        (3**0.5, "√3 times too large", ["--line-to-line"]),
        (3**-0.5, "√3 times too small", None),
        (1e-3, "1000 times too small", ["--voltage-unit", "kV"]),
        (1e3, "1000 times too large", None),
        (3**0.5 * 1e-3, "1000 / √3 times too small", ["--line-to-line", "--voltage-unit", "kV"]),
        (0.05, "check the bus, the channel and the transformer ratio", None),
    ],
)
def test_a_voltage_far_off_its_rating_is_caught(cli, frames, tmp_path, factor, words, remedy):
    path, voltages = tmp_path / "scaled.csv", tmp_path / "voltages.csv"
    frames.assign(magnitude=frames.magnitude * factor).to_csv(path, index=False)
    message = refusal(cli, "estimate", path, *GRID, *PMU_OPTIONS, "--voltages", voltages)
    assert words in message
    assert not voltages.exists()
    if remedy:
        assert remedy[0] in message
        buses = answer(cli, "estimate", path, *GRID, *PMU_OPTIONS, *remedy)["buses"]
        assert all(0.9 < bus["magnitude_pu"] < 1.01 for bus in buses)


def test_live_pmus(cli):
    with serve({"grid": "ieee123", "pmu": [{"bus": 57}, {"bus": 35}]}) as served:
        pmus = ["--pmu", "BUS_57=57", "--pmu", "BUS_35=35"]
        result = answer(cli, "estimate", *served.urls, *GRID, *pmus, "--duration", 1.2)
        true = np.abs(served.world.truth.voltage_pu(0))
    assert np.abs(pd.DataFrame(result["buses"]).magnitude_pu - true).max() < 0.01


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--pmu", "BUS_57"], "--pmu takes STATION=BUS"),
        (["--pmu", "BUS_57=999"], "no bus 999"),
        (["--pmu", "NOBODY=57"], "not among the stations"),
        (["--pmu", "BUS_57=57", "--pmu", "bus_57=35"], "twice"),
        (["--pmu", "BUS_57=57", "--reference", "BUS_35"], "--reference names 'BUS_35'"),
        (["--pmu", "BUS_57=57", "--load-sigma-percent", 0], "--load-sigma-percent must be above 0"),
        (["--pmu", "BUS_57=57", "--forecast", "absent.csv"], "absent.csv"),
        (["--pmu", "BUS_57=2", "--grid", "epfl"], "on a 60 Hz grid, but epfl is at 50 Hz"),
    ],
)
def test_bad_options_get_one_line(cli, capture, options, words):
    assert words in refusal(cli, "estimate", capture, *GRID, *options)
