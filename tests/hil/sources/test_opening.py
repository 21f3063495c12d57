from dataclasses import replace

import numpy as np
import pytest

from hil.errors import InputError
from hil.sources.captures import Flow
from hil.sources.opening import ReadOptions
from hil.sources.reading.merge import merged
from pmu_emulator.c37118 import Command, CommandCode, Stamp
from tests.hil.procedures.recording.synthetic import (
    START_S,
    Read,
    assert_holds,
    block,
    configuration,
    write_long_pcap,
    write_pcap,
    write_raw,
)

NORTH, SOUTH = configuration(), configuration("SOUTH", 8)
DEVICE, CLIENT = "10.0.0.1", "10.0.0.2"


def tcp(client_port, port=4712):
    return Flow("tcp", (DEVICE, port), (CLIENT, client_port))


def at(frame, second):
    return replace(frame, stamp=Stamp(START_S + second))


def test_files_are_merged_a_second_at_a_time(tmp_path):
    long = write_long_pcap(tmp_path / "a.pcap", 40_000)
    got = Read(long, write_raw(tmp_path / "b.bin", SOUTH, block(SOUTH, range(130, 30_000))))
    assert got.names == ["NORTH", "SOUTH"]
    assert_holds(got["NORTH"], range(40_000))
    assert_holds(got["SOUTH"], range(130, 30_000))
    seconds = np.concatenate([samples.time_ns // 10**9 for samples in got.blocks])
    assert (np.diff(seconds) >= 0).all()


def test_a_wild_stamp_holds_up_no_file(tmp_path):
    north = Read(write_raw(tmp_path / "a.bin", NORTH, block(NORTH, [*range(75), 10**9, *range(75, 300)])))[
        "NORTH"
    ]
    south = Read(write_raw(tmp_path / "b.bin", SOUTH, block(SOUTH, range(300))))["SOUTH"]
    blocks = list(merged([("a", [[north[:76]], [north[76:]]]), ("b", [[south]])]))
    seconds = [samples.time_ns[-1] // 10**9 for samples in blocks]
    assert (seconds, sum(map(len, blocks))) == (sorted(seconds), 601)


def test_consecutive_files_join_and_overlapping_ones_are_refused(tmp_path):
    first, second, third = (
        write_raw(tmp_path / f"{start}.bin", NORTH, block(NORTH, range(start, start + 75)))
        for start in (0, 75, 20)
    )
    assert_holds(Read(second, first)["NORTH"], range(150))
    with pytest.raises(InputError, match="both hold station 'NORTH'"):
        Read(first, third)


@pytest.mark.parametrize("kind", ["pcap", "bin", "csv"])
def test_duration_bounds_a_file(tmp_path, cli, kind):
    source = write_long_pcap(tmp_path / "long.pcap", 300)
    cli("record", source, "--to", tmp_path / f"a.{kind}")
    got = Read(tmp_path / f"a.{kind}", duration_s=2.5)
    assert_holds(got["NORTH"], range(125))
    assert (got.health[0].data_frames, got.health[0].bad_frames) == (125, 0)


def test_a_device_that_reconnects_stays_one_and_its_outage_is_loss(tmp_path):
    sends = [(tcp(50000), NORTH), (tcp(50000), block(NORTH, range(50)))]
    sends += [(tcp(50001), at(NORTH, 2)), (tcp(50001), block(NORTH, range(100, 150)))]
    got = Read(write_pcap(tmp_path / "a.pcap", *sends))
    assert [(entry.data_frames, entry.lost_frames) for entry in got.health] == [(100, 50)]


def test_devices_that_look_alike_stay_apart(tmp_path):
    flows = [tcp(50000), tcp(50001, 4713), tcp(50002)]
    got = Read(
        write_pcap(tmp_path / "a.pcap", *((f, e) for f in flows for e in (NORTH, block(NORTH, range(50)))))
    )
    assert [(entry.data_frames, entry.duplicate_frames) for entry in got.health] == [(50, 0)] * 3
    assert len(set(got.names)) == 3


def test_commands_by_tcp_and_data_by_udp(tmp_path):
    udp, commands = Flow("udp", (DEVICE, 4713), (CLIENT, 4713)), tcp(50000).reversed()
    sends = [
        (commands, Command(7, CommandCode.SEND_CFG2)),
        (tcp(50000), NORTH),
        (udp, block(NORTH, range(50))),
    ]
    sends += [
        (commands, at(Command(7, CommandCode.STOP), 1)),
        (commands, at(Command(7, CommandCode.START), 2)),
    ]
    got = Read(
        write_pcap(
            tmp_path / "a.pcap", *sends, (tcp(50000), at(NORTH, 2)), (udp, block(NORTH, range(100, 150)))
        )
    )
    (health,) = got.health
    assert (health.data_frames, health.lost_frames, health.paused_frames, health.command_frames) == (
        100,
        0,
        50,
        3,
    )


def test_a_stored_configuration(tmp_path):
    bare = write_raw(tmp_path / "data.bin", block(NORTH, range(20)))
    assert "20 data frames of IDCODE 7 came with no configuration" in Read(bare).notes
    assert_holds(Read(bare, configuration=write_raw(tmp_path / "cfg.bin", NORTH))["NORTH"], range(20))
    with pytest.raises(InputError, match="holds no CFG-2"):
        Read(bare, configuration=bare)


def test_an_option_for_tables_is_not_ignored_in_silence(tmp_path):
    assert (
        "--line-to-line was not used"
        in Read(write_long_pcap(tmp_path / "a.pcap", 5), line_to_line=True).notes
    )


def test_bad_sources(tmp_path):
    good = write_long_pcap(tmp_path / "a.pcap", 5)
    (tmp_path / "noise").write_bytes(np.random.default_rng(1).bytes(5000))
    (tmp_path / "snoop").write_bytes(b"snoop\0\0\0" + good.read_bytes()[24:])
    for specs, cause in [
        ([tmp_path / "snoop"], "another format"),
        ([tmp_path / "none.csv"], "no such file"),
        (["pmu:4712"], "tcp://HOST:PORT"),
        ([""], "is empty"),
        ([good, tmp_path / "*.pcap"], "given twice"),
        ([good, "tcp://127.0.0.1:1?id=1"], "not both"),
        ([tmp_path / "noise"], "is not pcap"),
        ([], "at least one"),
    ]:
        with pytest.raises(InputError, match=cause):
            Read(*specs)
    with pytest.raises(InputError, match="--duration"):
        Read(good, duration_s=float("nan"))


@pytest.mark.parametrize("options", [{"angle_unit": "grad"}, {"rate": 0}, {"nominal_hz": 55}])
def test_bad_options(options):
    with pytest.raises(InputError, match="not"):
        ReadOptions(**options)


@pytest.mark.parametrize(
    ("name", "counts"), [("1PMU_TCP", (252, 1, 3)), ("1PMU_UDP", (356, 1, 4)), ("4in1PMU_TCP", (1342, 3, 8))]
)
def test_real_captures_give_tsharks_counts(shared_data, name, counts):
    (health,) = Read(shared_data / "captures" / f"C37.118_{name}.pcap").health
    assert (health.data_frames, health.configuration_frames, health.command_frames) == counts
    assert health.lost_frames == 0


def test_stations_come_in_the_order_of_their_configurations(tmp_path):
    sends = [(tcp(50000), NORTH), (tcp(50001, 4713), SOUTH)]
    sends += [(tcp(50000), block(NORTH, range(1, 9))), (tcp(50001, 4713), block(SOUTH, range(1, 9)))]
    got = Read(write_pcap(tmp_path / "a.pcap", *sends))
    assert [samples.station.name for samples in got.blocks] == ["NORTH", "SOUTH"]
