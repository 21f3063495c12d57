"""Pairing the sides, what cannot pass for want of evidence, exports, and live systems."""

import cmath
import json
import math
from contextlib import closing
from dataclasses import replace

import pytest

import hil
from hil.scenario.files import builtin_scenarios
from tests.hil.procedures.comparing.concentrator import (
    ABSENT,
    START_S,
    LiveConcentrator,
    Wire,
    concentrated,
    edited,
    pmu,
    write_capture,
)
from tests.hil.procedures.comparing.fleet import INPUTS, OUTPUT, SOUND, found, not_passed, sent_streams

DOUBT = {"Everything was compared": "inconclusive"}
NOT_EXPORTED = {"ignore_channels": ["VB", "IA", "ROCOF", "MW", "BRK"]}


def without_current(cell, _):
    return replace(cell, phasors=cell.phasors[:2])


def swapped(cell, _):
    return replace(cell, phasors=(cell.phasors[1], cell.phasors[0], cell.phasors[2]))


@pytest.mark.parametrize(
    ("channels", "how"),
    [
        (("VA APV", "VB BPV", "IA API"), "part of the name"),
        (("VAPM", "VBPM", "IAPM"), "phase"),
        ("XYZ", "values"),
    ],
)
def test_renamed_stations_and_channels_are_paired_and_that_is_said(compared, channels, how):
    wire = replace(OUTPUT, stations={"GPA_1": 12, "GPA_2": 11}, channels=tuple(channels))
    result = compared(SOUND, wire=wire)
    assert (result.verdict, result.table("stations")["received_as"].tolist()) == ("pass", ["GPA_1", "GPA_2"])
    assert any(
        note.startswith(f"Paired by {how}:") and f"VA with {channels[0]}" in note for note in result.notes
    )
    names = {"channels": {"NORTH": {"VA": "X", "VB": "Y"}}} if how == "values" else None
    assert found(compared(edited(SOUND, range(300), swapped), wire=wire, names=names)) == {
        "NORTH changed": 300
    }


def test_renaming_hides_no_swap_of_stations(compared):
    crossed = [replace(each, cells=each.cells[::-1]) for each in SOUND]
    assert (
        compared(crossed, wire=replace(OUTPUT, stations={"GPA_NORTH": 7, "GPA_SOUTH": 8})).verdict == "fail"
    )
    assert not_passed(compared(crossed, wire=replace(OUTPUT, stations={"A": 1, "B": 2}))) == DOUBT


def test_twins_need_a_map(compared, tmp_path):
    inputs, wire = [INPUTS[0]] * 2, replace(OUTPUT, stations={"A": 7, "B": 8})
    with pytest.raises(hil.InputError, match=r"no station can be paired: sent are NORTH, SOUTH.*--map"):
        compared(concentrated(inputs), inputs, wire)
    (tmp_path / "map.toml").write_text('[stations]\nNORTH = "A"\nSOUTH = "B"')
    assert compared(concentrated(inputs), inputs, wire, names=tmp_path / "map.toml").verdict == "pass"


def test_what_was_not_compared_bars_a_pass_until_the_map_ignores_it(compared):
    only_north = (
        replace(OUTPUT, stations={"NORTH": 1}),
        [replace(each, cells=each.cells[:1]) for each in SOUND],
    )
    for keys in ({"output": only_north[1], "wire": only_north[0]}, {"output": SOUND, "inputs": INPUTS[:1]}):
        assert not_passed(compared(**keys)) == DOUBT
        assert compared(**keys, names={"ignore": ["S*"]}).verdict == "pass"
    assert not_passed(compared(edited(SOUND, range(300), lambda *_: ABSENT))) == DOUBT
    assert compared(SOUND, names={"ignore": ["SOUTH"]}).table("stations")["received_as"].tolist() == ["NORTH"]
    assert compared(SOUND, names={"ignore": ["SOUTH"]}).verdict == "pass"
    wrong = edited(SOUND, range(300), lambda cell, _: replace(cell, phasors=(*cell.phasors[:2], 5j)))
    renamed = replace(OUTPUT, channels=("VA", "VB", "X"))
    assert not_passed(compared(wrong, wire=renamed)) == DOUBT
    assert compared(wrong, wire=renamed, names={"ignore_channels": ["X", "IA"]}).verdict == "pass"


def test_values_that_could_hide_a_defect_are_inconclusive(compared):
    still = [pmu(seed, off_hz=0, noise=0) for seed in (1, 2)]
    assert not_passed(compared(concentrated(still), still)) == {"Shifted values": "inconclusive"}
    assert not_passed(compared(SOUND, wire=replace(OUTPUT, scales=(160, 3)))) == {
        "Changed values": "inconclusive"
    }


def test_an_output_that_ends_early_is_loss_only_where_it_was_still_watched(compared):
    watched = compared(SOUND[:180])
    assert (not_passed(watched), found(watched)["NORTH dropped"] > 50) == (DOUBT, True)
    apart = compared(SOUND[:180], apart=True)
    assert (apart.verdict, found(apart), apart.data["stations"][0]["frames_not_judged"]) == ("pass", {}, 120)
    assert not_passed(compared(SOUND[:180], apart=True, loss_percent=0)) == DOUBT
    assert not_passed(compared(SOUND[:100], apart=True)) == DOUBT
    assert (
        compared(SOUND, [frames[90:200] for frames in INPUTS], apart=True, loss_percent=0).verdict == "pass"
    )


def test_arrival_times_of_two_clocks_give_no_delay(compared):
    early = [replace(each, seen_s=each.seen_s - 1) for each in SOUND]
    assert not_passed(compared(early)) == DOUBT
    result = compared(early, apart=True, delay_ms=100)
    assert (not_passed(result), result.data["outputs"]) == ({"Delay": "inconclusive"}, [])


def test_wrong_sides_are_an_error(compared, cli, tmp_path):
    with pytest.raises(
        hil.InputError, match=r"share no time: sent is 2027-01-15T08:00.*received is 2027-01-15T09"
    ):
        compared([replace(each, time_s=each.time_s + 3600) for each in SOUND], apart=True)
    capture = tmp_path / "in.pcap"
    for words, cause in [
        ([], "either --received SOURCE or --output-id N"),
        (["--received", capture], "is given for both sides"),
        (["--output-id", 7], "--output-id is 7, and the streams are 1, 2"),
        (["--output-id", 2], "no station can be paired"),
        (["--output-id", 2, "--tve-percent", "nan"], "--tve-percent is a number from 0 up"),
    ]:
        done = cli("compare", capture, *words)
        assert (done.exit_code, cause in done.stderr) == (2, True), done.stderr


def exported(path, frames):
    """As a historian might: milliseconds, kilovolts, few decimals, no STAT, and a blank for absence."""
    lines = ["Timestamp,NORTH VA Mag (kV),NORTH VA Ang (deg),NORTH Freq"]
    for frame in frames:
        size, angle_rad = cmath.polar((cell := frame.cells[0]).phasors[0])
        values = ",," if cell == ABSENT else f"{size / 1000:.3f},{math.degrees(angle_rad):.2f},{cell.hz:.3f}"
        lines.append(f"{START_S + int(frame.time_s * 1000 + 1e-6) / 1000:.3f},{values}")
    path.write_text("\n".join(lines))
    return path


def test_a_historians_export(tmp_path, cli):
    sent = write_capture(tmp_path / "in.pcap", *sent_streams(INPUTS[:1]))
    export = exported(tmp_path / "out.csv", edited(SOUND, range(50, 55), lambda *_: ABSENT))
    done = cli("compare", sent, "--received", export, "--json", "--out", tmp_path / "report")
    (north,) = (result := json.loads(done.stdout))["stations"]
    assert (result["verdict"], north["frames_passed"], north["frames_dropped"]) == ("inconclusive", 295, 5)
    assert "the output lacks NORTH VB, NORTH IA, NORTH ROCOF" in result["checks"][-1]["detail"]
    assert hil.compare(sent, export, names=NOT_EXPORTED).verdict == "pass"
    assert "VB, IA, ROCOF, MW, BRK, found on one side only" in result["not_judged"]
    assert "When it happened" in (tmp_path / "report" / "report.html").read_text(encoding="utf-8")
    for change in (
        lambda c, _: replace(c, phasors=(1.0005 * c.phasors[0],)),
        lambda c, _: replace(c, hz=60.0),
    ):
        assert found(hil.compare(sent, exported(export, edited(SOUND, range(300), change)))) == {
            "NORTH changed": 300
        }
    flagged = write_capture(sent, *sent_streams([edited(INPUTS[0], [7], {"stat": 0x2000})]))
    assert found(hil.compare(flagged, exported(export, SOUND))) == {"NORTH flags_lost": 1}


def test_a_table_of_angles_alone_is_judged_by_its_angles(tmp_path):
    sent = write_capture(tmp_path / "in.pcap", *sent_streams(INPUTS[:1]))
    columns = '[[station]]\nname = "NORTH"\n[[station.phasor]]\nname = "VA"\nkind = "voltage"\nangle = 3'
    (tmp_path / "map.toml").write_text(f"time = 1\n{columns}")
    turned = edited(SOUND, [9], lambda cell, _: replace(cell, phasors=(cell.phasors[0] * cmath.exp(0.001j),)))
    options = hil.ReadOptions(columns=tmp_path / "map.toml")
    result = hil.compare(sent, exported(tmp_path / "out.csv", turned), options=options)
    assert (found(result), "the magnitude of VA" in result.not_judged) == ({"NORTH changed": 1}, True)


def test_reading_options_describe_the_export_and_not_a_recording(tmp_path):
    hil.record(write_capture(tmp_path / "in.pcap", *sent_streams(INPUTS[:1])), tmp_path / "in.parquet")
    export = exported(
        tmp_path / "out.csv",
        edited(SOUND, range(300), lambda c, _: replace(c, phasors=(3**0.5 * c.phasors[0],))),
    )
    assert hil.compare(tmp_path / "in.parquet", export).verdict == "fail"
    assert (
        hil.compare(
            tmp_path / "in.parquet", export, names=NOT_EXPORTED, options=hil.ReadOptions(line_to_line=True)
        ).verdict
        == "pass"
    )


@pytest.mark.parametrize(
    "wire", [OUTPUT, *(replace(OUTPUT, scales=(27.25785, 0.02423), polar=p) for p in (True, False))]
)
def test_a_recording_gets_the_verdict_of_its_capture(compared, tmp_path, wire):
    output = edited(edited(SOUND, [20], lambda *_: replace(ABSENT, stat=0)), [40], swapped)
    expected = {"NORTH absent_unflagged": 1, "NORTH changed": 1, "NORTH dropped": 1}
    assert found(compared(output, wire=wire, apart=True)) == expected
    for side in ("in", "out"):
        hil.record(tmp_path / f"{side}.pcap", tmp_path / f"{side}.parquet")
    assert found(hil.compare(tmp_path / "in.parquet", tmp_path / "out.parquet")) == expected


def test_the_built_in_scenario_shows_a_relay_that_clears_stat_and_nothing_else(tmp_path):
    scenario = builtin_scenarios()["concentrator"]
    (tmp_path / "clear.toml").write_text(scenario.read_text().replace("stat = 0x", "stat = 0 }, #"))
    result = hil.compare(scenario, tmp_path / "clear.toml", loss_percent=0)
    assert (not_passed(result), found(result)) == ({"Lost flags": "fail"}, {"FLAGS flags_lost": 60 * 14})


def test_channels_are_followed_through_a_change_of_configuration(tmp_path):
    def capture(name, before, after, frames):
        wires = [Wire(1, {"NORTH": 1}, channels=channels) for channels in (before, after)]
        parts = zip(wires, (frames[:150], frames[150:]), strict=True)
        (tmp_path / name).write_bytes(
            b"".join(w.configuration() + b"".join(map(w.data, own)) for w, own in parts)
        )
        return tmp_path / name

    usual, turned = ("VA", "VB", "IA"), edited(INPUTS[0], range(150, 300), swapped)
    sent = capture("in.bin", usual, ("VB", "VA", "IA"), turned)
    assert hil.compare(sent, capture("by_name.bin", usual, usual, INPUTS[0])).verdict == "pass"
    assert found(hil.compare(sent, capture("by_place.bin", usual, usual, turned))) == {"NORTH changed": 150}
    fewer = edited(INPUTS[0], range(150, 300), without_current)
    result = hil.compare(sent, capture("fewer.bin", usual, usual[:2], fewer))
    assert (found(result), result.not_judged) == ({}, "IA while the output's configuration lacked it")
    assert not_passed(result) == DOUBT
    added = capture("added.bin", usual[:2], usual, edited(INPUTS[0], range(150), without_current))
    voltages = capture("two.bin", usual[:2], usual[:2], edited(INPUTS[0], range(300), without_current))
    assert hil.compare(added, voltages).verdict == "pass"

    renamed, names = (
        capture("renamed.bin", usual, ("BUS1", "VB", "IA"), INPUTS[0]),
        {"renamed": {"VA": "BUS1"}},
    )
    kept = tmp_path / "by_name.bin"
    assert not_passed(result := hil.compare(renamed, kept)) == DOUBT
    assert "NORTH VA became BUS1" in result.checks[-1].detail
    assert hil.compare(renamed, kept, names=names).verdict == "pass"
    assert hil.compare(renamed, capture("too.bin", usual, ("BUS1", "VB", "IA"), INPUTS[0])).verdict == "pass"
    assert found(hil.compare(renamed, tmp_path / "by_place.bin")) == {"NORTH changed": 150}
    another_phase = capture("other.bin", usual, ("VC", "VB", "IA"), INPUTS[0])
    assert found(hil.compare(another_phase, kept)) == {"NORTH changed": 150}


def test_a_scenario_is_played_at_a_live_concentrator(monkeypatch):
    monkeypatch.setattr("hil.procedures.comparing.played._LAST_FRAMES_S", 0.3)
    late = {"station": "LATE", "changes": [{"at_s": 1, "delay_ms": 900}, {"at_s": 1.1, "delay_ms": 0}]}
    scenario = {"duration_s": 2, "pmu": [{"station": "FLAGGED", "stat": 0x0800}, late]}
    with closing(LiveConcentrator(0.3, lambda cell: bytes([cell[0] & ~0x08]) + cell[1:])) as system:
        result = hil.compare(scenario, system.url, port=0, on_serving=system.read)
    flagged, late = result.data["stations"]
    assert flagged["flags_lost"] >= flagged["frames_passed"] > 0
    assert late["frames_passed"] + late["frames_dropped"] == late["frames_sent"] > late["frames_dropped"] >= 3
    assert [name for name, verdict in not_passed(result).items() if verdict == "fail"] == ["Lost flags"]


def test_both_sides_live():
    with hil.serve({"pmu": [{"count": 2}]}) as served, closing(LiveConcentrator(5)) as system:
        system.read(served.urls)
        result = hil.compare(served.urls, system.url, duration_s=1)
    assert found(result) == {}
    assert [each["frames_passed"] > 0 for each in result.data["stations"]] == [True, True]
