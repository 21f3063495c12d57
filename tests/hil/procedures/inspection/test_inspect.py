import json
import os
import pickle
import re
import struct
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from hil.procedures.inspection.inspect import inspect
from hil.procedures.inspection.latency import Latency
from pmu_emulator.c37118 import Command, Header, PhasorChannel, encode, encode_frames, stat
from pmu_emulator.phasor_level.pmu import PhasorLevelPmu
from pmu_emulator.phasor_level.settings import PhasorLevelSettings
from pmu_emulator.phasor_level.signal import SteadySignal
from pmu_emulator.serving.background import serve_in_background
from pmu_emulator.timing import NS_PER_S, WallTime
from tests.hil.sources.captures.building import pcap, udp
from tests.hil.sources.devices.wire import START_S, Pmu
from tests.pmu_emulator.c37118.examples import block, configuration, flipped, frame, pmu

CONFIGURATION = configuration()
FRAMES = encode_frames(block(CONFIGURATION, 30))
HOSTILE = "\x1b[2J[red]<b>"


@pytest.fixture
def raw_file(tmp_path):
    def write(*parts, name="frames.bin"):
        (tmp_path / name).write_bytes(b"".join(parts))
        return tmp_path / name

    return write


@pytest.fixture
def live_url():
    start_ns = WallTime().now_ns() // NS_PER_S * NS_PER_S
    with serve_in_background(
        [PhasorLevelPmu(PhasorLevelSettings(station="[red]LIVE"), SteadySignal(), start_ns)]
    ) as running:
        yield running.urls[0]


@pytest.mark.parametrize(
    ("name", "idcode", "frames", "stations"),
    [
        ("1PMU_TCP", 241, 252, ["Blue PMU"]),
        ("1PMU_UDP", 60, 356, ["PMU1"]),
        ("4in1PMU_TCP", 60, 1342, ["PMU1", "PMU2", "PMU3", "PMU4"]),
    ],
)
def test_real_captures(cli, shared_data, name, idcode, frames, stations):
    outcome = cli("inspect", shared_data / "captures" / f"C37.118_{name}.pcap", "--json")
    (stream,) = json.loads(outcome.stdout)["streams"]
    keys = ("idcode", "rate", "data_frames", "lost_frames", "bad_frames", "stations")
    assert (outcome.exit_code, [stream[key] for key in keys]) == (0, [idcode, 50, frames, 0, 0, stations])


def test_each_kind_of_damage_is_counted_apart(raw_file):
    order = [*range(5), *range(8, 12), 11, 13, 12, *range(14, 30)]
    frames = [flipped(FRAMES[n], 20) if n == 20 else FRAMES[n] for n in order]
    (stream,) = inspect(raw_file(encode(CONFIGURATION), *frames)).to_json()["streams"]
    counts = [stream[f"{kind}_frames"] for kind in ("data", "lost", "bad", "duplicate", "reordered")]
    assert counts == [27, 4, 1, 1, 1]
    assert (stream["first_time"], stream["last_time"]) == (
        "2023-11-14T22:13:20.000000Z",
        "2023-11-14T22:13:20.966667Z",
    )


def test_values_and_flags_of_each_station(cli, raw_file):
    sent = block(configuration(pmu(extras=True)), 4)
    (data,) = sent.pmus
    data.frequency_hz[:] = [59.5, np.nan, 60.25, 60.125]
    data.phasors[0, 1], data.phasors[-1, 0] = np.nan, 7200j
    data.stat[1:] = [stat.SYNC_LOST, stat.SYNC_LOST | stat.PMU_ERROR, 0]
    sent.time_quality[3] = 0x0F
    path = raw_file(encode(sent.configuration), encode(sent))
    (station,) = inspect(path).to_json()["stations"]
    assert [station[f"{which}frequency_hz"] for which in ("", "lowest_", "highest_")] == [
        60.125,
        59.5,
        60.125,
    ]
    assert (station["phasors"][0]["magnitude"], station["phasors"][0]["angle_deg"]) == pytest.approx(
        (7200, 90)
    )
    assert station["flags"] == {"sync lost": 2, "PMU error": 1, "clock failed": 1, "a phasor is missing": 1}
    assert station["analogs"] == ["MW", "TEMP"]
    shown = cli("inspect", path).stdout
    assert all(text in shown for text in ("60.125", "7200.00", "sync lost"))


def test_the_flags_now_are_those_of_the_last_frame(cli, raw_file):
    relay = Pmu()
    path = raw_file(relay.configuration(), relay.run(0, 5, stat.PMU_ERROR), relay.run(5, 7, stat.SYNC_LOST))
    (station,) = inspect(path).to_json()["stations"]
    assert (station["flags_now"], station["flags"]) == (["sync lost"], {"PMU error": 5, "sync lost": 2})
    assert re.search(r"Flags now.*\nRELAY +sync lost *\n *\nLast", cli("inspect", path).stdout, re.DOTALL)


def test_the_configuration_and_the_measured_rate(raw_file):
    relay = Pmu(rate=25, time_base=2**24 - 1)
    found = inspect(raw_file(replace(relay, rate=50).configuration(), relay.run(0, 51))).to_json()
    (stream,), (station,) = found["streams"], found["stations"]
    keys = ("configuration", "time_base", "rate", "measured_rate", "duration_s", "latency_ms")
    assert [stream[key] for key in keys] == ["CFG-2", 16_777_215, 50, 25, 2, None]
    assert station["phasors"][0]["scale"] == 0.2
    assert "states 50 frames/s, but its timestamps show 25" in found["notes"][0]


def test_latency_is_the_median_of_arrival_less_timestamp(raw_file):
    relay = Pmu()
    frames = [(0, relay.configuration())]
    frames += [(20_000 * k + delay_us, relay.data(k)) for k, delay_us in enumerate([31_000, 32_500, 700_000])]
    records = (struct.pack("<4I", START_S, us, *[len(udp(data))] * 2) + udp(data) for us, data in frames)
    assert inspect(raw_file(pcap([]), *records)).to_json()["streams"][0]["latency_ms"] == 32.5


def test_the_median_of_any_number_of_delays_is_kept_in_bounded_memory():
    delays_ns = np.random.default_rng(1).gamma(2, 30e6, 200_000).astype(np.int64)
    latency = Latency()
    for part in np.split(delays_ns, 4):
        latency.add(-part, 0 * part)
    assert latency.median_ms == pytest.approx(np.median(delays_ns) / 1e6, abs=0.05)
    assert latency.p99_ms == pytest.approx(np.percentile(delays_ns, 99) / 1e6, abs=0.1)
    assert len(pickle.dumps(latency)) < 300_000


def test_analogs_and_digitals_are_shown(cli, shared_data):
    path = shared_data / "faults" / "wire" / "analogs.bin"
    (station,) = inspect(path).to_json()["stations"]
    analog, word = struct.unpack(">fH", path.read_bytes()[-8:-2])
    assert (station["analog_values"], station["digitals"][0]["value"]) == ([analog], word)
    assert all(text in cli("inspect", path).stdout for text in ("123.5", "0x0005", "D0, D2"))


def test_a_stray_stamp_spoils_neither_the_duration_nor_the_loss(shared_data):
    (stream,) = inspect(shared_data / "faults" / "clock" / "stray_stamp.bin").to_json()["streams"]
    assert (stream["stray_frames"], stream["lost_frames"]) == (1, 0)
    assert (stream["duration_s"], stream["measured_rate"]) == pytest.approx((599 / 30, 30))


def test_stations_from_before_a_change_of_configuration_are_still_listed(raw_file):
    after = configuration(replace(pmu("NEW"), phasors=(PhasorChannel("V"),)))
    found = inspect(
        raw_file(encode(CONFIGURATION), *FRAMES, encode(after), encode(block(after, 2, first=30)))
    ).to_json()
    assert {each["station"]: each["frames"] for each in found["stations"]} == {"SUB": 30, "NEW": 2}
    assert found["streams"][0]["configuration_changes"] == 1


def test_data_without_a_configuration_says_so_and_takes_a_stored_one(cli, raw_file):
    path = raw_file(*FRAMES)
    assert "--config" in cli("inspect", path).stdout
    outcome = cli("inspect", path, "--json", "--config", raw_file(encode(CONFIGURATION), name="stored.bin"))
    assert json.loads(outcome.stdout)["streams"][0]["data_frames"] == 30


def test_text_from_the_wire_stays_text(cli, raw_file, tmp_path):
    described = configuration(replace(pmu(HOSTILE), phasors=(PhasorChannel(HOSTILE),)))
    path = raw_file(encode(described), encode(Header(7, HOSTILE)), encode(block(described, 2)))
    outcome = cli("inspect", path, "--out", tmp_path / "out")
    assert "\x1b" not in outcome.stdout + outcome.stderr
    assert r"Header of IDCODE 7: \x1b[2J[red]<b>" in outcome.stdout
    assert "[red]<b>" not in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert json.loads(cli("inspect", path, "--json").stdout)["streams"][0]["stations"] == [HOSTILE]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (frame(0x83, bytes(20)) * 3, "version 3"),
        (flipped(FRAMES[0], 20) * 3, "good checksum"),
        (encode(Command(7, 2)), "only commands"),
    ],
    ids=["2024", "corrupt", "commands"],
)
def test_a_file_with_nothing_to_show_is_refused_with_the_cause(cli, raw_file, content, cause):
    outcome = cli("inspect", raw_file(content), "--json")
    assert (outcome.exit_code, outcome.stdout, outcome.stderr.count("\n")) == (2, "", 1)
    assert cause in outcome.stderr


def test_a_live_source_is_watched_as_it_is_read(live_url):
    seen = []
    result = inspect(live_url, duration_s=0.5, watch=seen.append)
    counts = [each.data["streams"][0]["data_frames"] for each in (*seen, result)]
    assert counts == sorted(counts)
    assert counts[0] > 0
    assert result.data["streams"][0]["stations"] == ["[red]LIVE"]


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_a_terminal_gets_a_live_table_while_stdout_gets_only_json(live_url):
    screen, terminal = os.openpty()
    program = [sys.executable, "-c", "from hil.cli.main import main; main()"]
    command = [*program, "inspect", live_url, "--duration", "0.3", "--json"]
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "100", "LINES": "50"}
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=terminal, env=environment) as process:
        os.close(terminal)
        drawn = _read_until_closed(screen)
        printed = process.stdout.read()
    assert b"[red]LIVE" in drawn
    assert json.loads(printed)["streams"][0]["data_frames"] > 0


def _read_until_closed(screen):
    drawn = b""
    with open(screen, "rb", buffering=0) as file:
        try:
            while part := file.read(4096):
                drawn += part
        except OSError:  # how Linux says that the other end has closed
            pass
    return drawn
