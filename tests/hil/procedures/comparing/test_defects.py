"""The tests' own concentrator, with each defect in turn, and with each habit that is none."""

import cmath
import math
from dataclasses import replace

import pytest

import hil
from hil.procedures.comparing import comparison
from tests.hil.procedures.comparing.concentrator import ABSENT, NAN, concentrated, edited, pmu, write_capture
from tests.hil.procedures.comparing.fleet import INPUTS, OUTPUT, SOUND, found, not_passed, sent_streams

SOME = range(100, 110)
INTEGERS = replace(OUTPUT, scales=(27.25785, 0.02423), version=1)  # openPDC's defaults


def times(gain):
    return lambda cell, _: replace(cell, phasors=tuple(gain * each for each in cell.phasors))


def from_slot(other):
    return lambda _, slot: SOUND[other(slot)].cells[0]


def restamped(slots, by_s):
    return [replace(each, time_s=each.time_s + by_s * (slot in slots)) for slot, each in enumerate(SOUND)]


def test_the_real_capture_has_the_counts_that_were_found_by_other_means(shared_data, cli):
    capture = shared_data / "concentrator" / "openpdc_float.pcap"
    result = hil.compare(capture, output_id=99)
    counts = result.table("stations").set_index("station")[["frames_sent", "frames_passed", "frames_dropped"]]
    assert counts.T.to_dict("list") == {
        **{station: [599, 599, 0] for station in ("GOOD", "GOOD2", "GOOD3")},
        "LOSSY": [562, 562, 0],
        "LATE": [599, 502, 97],
        "GPS": [599, 479, 120],
    }
    (output,) = result.data["outputs"]
    assert [round(output[key]) for key in ("latest_kept_ms", "earliest_dropped_ms")] == [437, 470]
    assert result.verdict == "pass"
    assert cli("compare", capture, "--output-id", 99, "--loss-percent", 20).exit_code == 1  # 120 of 599


@pytest.mark.parametrize(
    "wire", [OUTPUT, replace(OUTPUT, polar=False, time_base=1000), INTEGERS, replace(INTEGERS, polar=False)]
)
def test_a_sound_concentrator_passes_in_any_format_and_its_rounding_is_stated(compared, wire):
    result = compared(SOUND, wire=wire, loss_percent=0)
    assert (result.verdict, found(result)) == ("pass", {})
    north = result.data["stations"][0]
    assert north["frames_sent"] == north["frames_passed"] == 300
    count_percent = 100 * 27.25785 / 7200 * (1 if wire.polar else math.sqrt(2)) * bool(wire.scales)
    assert north["worst_tve_percent"] == north["rounding_tve_percent"]
    assert north["worst_tve_percent"] == pytest.approx(count_percent, rel=0.15, abs=1e-4)


DEFECTS = {
    "a gain of 0.01 %": (edited(SOUND, SOME, times(1.0001)), "changed", 10),
    "one frame turned": (edited(SOUND, [299], times(1j)), "changed", 1),
    "swapped phases": (
        edited(
            SOUND, range(300), lambda c, _: replace(c, phasors=(c.phasors[1], c.phasors[0], c.phasors[2]))
        ),
        "changed",
        300,
    ),
    "a frequency": (edited(SOUND, SOME, lambda c, _: replace(c, hz=c.hz + 0.0005)), "changed", 10),
    "an analog": (edited(SOUND, SOME, {"analog": 13.6}), "changed", 10),
    "a digital": (edited(SOUND, SOME, {"digital": 3}), "changed", 10),
    "infinity": (edited(SOUND, SOME, {"hz": math.inf}), "changed", 10),
    "the next frame's values": (edited(SOUND, SOME, from_slot(lambda slot: slot + 1)), "shifted", 10),
    "values of a second ago": (edited(SOUND, SOME, from_slot(lambda slot: slot - 30)), "shifted", 10),
    "stale values": (edited(SOUND, range(100, 200), from_slot(lambda _: 99)), "shifted", 100),
    "zeros": (
        edited(SOUND, SOME, lambda *_: replace(ABSENT, phasors=(0j,) * 3, stat=0)),
        "absent_unflagged",
        10,
    ),
    "NaN": (edited(SOUND, SOME, lambda *_: replace(ABSENT, stat=0)), "absent_unflagged", 10),
    "one NaN": (
        edited(SOUND, SOME, lambda c, _: replace(c, phasors=(*c.phasors[:2], NAN))),
        "absent_unflagged",
        10,
    ),
}


@pytest.mark.parametrize(("output", "kind", "frames"), DEFECTS.values(), ids=DEFECTS)
def test_each_defect_of_one_station_fails_with_its_count(compared, output, kind, frames):
    result = compared(output)
    lost = {"NORTH dropped": frames} if kind == "absent_unflagged" else {}
    assert (result.verdict, found(result)) == ("fail", {f"NORTH {kind}": frames} | lost)
    assert result.data["stations"][0]["frames_passed"] == 300 - frames


@pytest.mark.parametrize(
    ("output", "kind", "frames"),
    [
        (restamped(SOME, 0.004), "shifted", 10),
        (restamped(SOME, 30e-6), "shifted", 10),
        (restamped(SOME, 1 / 60), "shifted", 10),
        ([*SOUND[:100], *SOUND[99:]], "repeated", 1),
        ([*SOUND[:100], replace(SOUND[100], seen_s=SOUND[102].seen_s + 0.001), *SOUND[101:]], "reordered", 1),
        ([*SOUND, replace(SOUND[50], time_s=3600)], "invented", 1),
        ([*SOUND, replace(SOUND[50], time_s=-86_400)], "invented", 1),
        ([*SOUND, replace(SOUND[50], time_s=50.5 / 30)], "invented", 1),
    ],
)
def test_each_defect_of_whole_frames_fails(compared, output, kind, frames):
    result = compared(output)
    assert (result.verdict, found(result)) == ("fail", {f"NORTH {kind}": frames, f"SOUTH {kind}": frames})


def test_a_finding_says_when_and_shows_both_frames(compared):
    result = compared(edited(SOUND, SOME, times(cmath.rect(1, math.radians(2)))))
    (finding,) = result.to_json()["findings"]
    assert (finding["start"], finding["end"]) == (
        "2027-01-15T08:00:03.333333Z",
        "2027-01-15T08:00:03.633333Z",
    )
    sent, received = (finding[side]["values"]["VA"]["angle_deg"] for side in ("sent", "received"))
    assert received - sent == pytest.approx(2, abs=1e-4)
    assert result.data["stations"][0]["worst_tve_percent"] == pytest.approx(
        200 * math.sin(math.radians(1)), 1e-4
    )
    assert "NORTH: changed" in [each.get_text() for each in result.plot().axes[0].get_yticklabels()]
    with pytest.raises(AssertionError, match=r"Changed values: fail.*NORTH, from 08:00:03\.333"):
        hil.assert_passes(result)


def test_a_coarse_magnitude_excuses_no_wrong_angle_and_nothing_may_wrap(compared):
    assert found(compared(edited(SOUND, SOME, times(cmath.rect(1, 5e-4))), wire=INTEGERS)) == {
        "NORTH changed": 10
    }
    inputs = [edited(INPUTS[0], SOME, times(20)), INPUTS[1]]  # 2000 A is 82,500 counts
    assert found(compared(concentrated(inputs), inputs, INTEGERS)) == {"NORTH changed": 10}


def test_swapped_stations_fail(compared):
    output = [replace(each, cells=each.cells[::-1]) for each in SOUND]
    assert found(compared(output)) == {"NORTH changed": 300, "SOUTH changed": 300}


@pytest.mark.parametrize("gap", [range(100, 110), range(150, 300), range(270, 300)])
def test_a_hole_may_be_flagged_or_declared_but_not_filled(compared, gap):
    inputs = [[each for slot, each in enumerate(INPUTS[0]) if slot not in gap], INPUTS[1]]
    output = concentrated(inputs)
    assert (compared(output, inputs, loss_percent=0).verdict) == "pass"
    held = SOUND[gap[0] - 1].cells[0]
    for filling in (held, times(1.001)(held, 0)):
        assert found(compared(edited(output, gap, lambda *_, c=filling: c), inputs)) == {
            "NORTH invented": len(gap)
        }
    declared = compared(edited(output, gap, lambda *_: replace(held, stat=0x0200)), inputs)
    assert (declared.verdict, found(declared)) == ("pass", {"NORTH modified": len(gap)})


def test_each_stat_bit_must_survive_if_the_edition_has_it(compared):
    words = [1 << bit for bit in range(16)]
    inputs = [
        edited(INPUTS[0], range(100, 116), lambda cell, slot: replace(cell, stat=words[slot - 100])),
        INPUTS[1],
    ]
    assert compared(concentrated(inputs), inputs).verdict == "pass"
    # 0x0040 and 0x0080 warn of nothing: they bound the time error by 100 ns and 1 µs. 2005 lacks bits 6 to 9.
    assert found(compared(SOUND, inputs)) == {"NORTH flags_lost": 14}
    assert found(compared(SOUND, inputs, replace(OUTPUT, version=1))) == {"NORTH flags_lost": 12}


@pytest.mark.parametrize("quality", [0x08, 0x10])
def test_time_quality_and_leap_bits_must_survive(compared, quality):
    inputs = [[replace(each, quality=quality) for each in frames] for frames in INPUTS]
    assert found(compared(SOUND, inputs)) == {"NORTH flags_lost": 300, "SOUTH flags_lost": 300}
    assert compared([replace(each, quality=quality) for each in SOUND], inputs).verdict == "pass"


def test_half_the_rate_drops_nothing_but_each_value_must_keep_its_stamp(compared):
    inputs = [pmu(1, 5, 60), pmu(2, 5, 60)]
    output = concentrated(inputs, rate=30)
    result = compared(output, inputs, rate=60, loss_percent=0)
    assert (result.verdict, result.data["stations"][0]["frames_left_out"]) == ("pass", 149)
    assert found(compared(output[:50] + output[60:], inputs, rate=60)) == {
        "NORTH dropped": 10,
        "SOUTH dropped": 10,
    }
    two_in_three = [slot for slot in range(150) if slot % 3]
    as_openpdc = edited(output, two_in_three, lambda _, slot: inputs[0][2 * slot + 1].cells[0])
    for wire in (OUTPUT, INTEGERS):
        assert found(compared(as_openpdc, inputs, wire, rate=60)) == {"NORTH shifted": 100}


def test_the_inputs_own_disorder_is_not_blamed_on_the_system(compared):
    north = [replace(each, time_s=each.time_s + 4e-4 * (slot % 3)) for slot, each in enumerate(INPUTS[0])]
    north[100] = replace(north[100], seen_s=north[102].seen_s + 0.001)
    north[150:160] = [replace(each, time_s=each.time_s + 3600) for each in north[150:160]]
    north[200:230] = [replace(each, time_s=each.time_s - 1) for each in north[200:230]]
    north = [*north[:50], *north[49:]]
    aligned = compared(concentrated([north, INPUTS[1]]), [north, INPUTS[1]])
    assert (aligned.verdict, found(aligned)) == ("pass", {"NORTH dropped": 30})
    relayed = compared(
        [replace(each, seen_s=each.seen_s + 0.001) for each in north],
        [north],
        replace(OUTPUT, stations={"NORTH": 1}),
    )
    assert (relayed.verdict, found(relayed)) == ("pass", {})


@pytest.mark.parametrize(("relative", "counts_from"), [(False, "stamp"), (True, "first arrival")])
def test_the_wait_is_measured_apart_from_the_processing_time(compared, relative, counts_from):
    def common_s(time_s):
        return 0.02 + 0.1 * (time_s >= 6)

    inputs = [pmu(1, 12, delay_s=common_s), pmu(2, 12, delay_s=lambda t: common_s(t) + 0.06 * int(t % 6))]
    result = compared(concentrated(inputs, relative=relative), inputs, delay_ms=150)
    (output,) = result.data["outputs"]
    assert (output["wait_from"], output["wait_ms"]) == (counts_from, pytest.approx(203, abs=0.01))
    assert [output["processing_median_ms"], output["processing_max_ms"]] == pytest.approx([3, 3], abs=0.01)
    assert output["latest_kept_ms"] <= 200.01 < output["earliest_dropped_ms"] < 261
    assert {each["cause"] for each in result.data["findings"]} == {"came too late for the output's frame"}
    assert not_passed(result) == {"Delay": "fail"}


@pytest.mark.parametrize("by_s", [10, 3600, -1024 * 7 * 86_400])
def test_a_station_that_is_always_misdated_costs_the_others_nothing(compared, by_s):
    inputs = [INPUTS[0], [replace(each, time_s=each.time_s + by_s) for each in INPUTS[1]]]
    result = compared(edited(SOUND, range(300), lambda *_: ABSENT, place=1), inputs)
    assert (result.data["stations"][0]["frames_passed"], found(result)) == (300, {})
    assert result.checks[-1].detail == "no values of SOUTH were passed on"


def test_the_limits(compared):
    output = edited(edited(SOUND, SOME, times(1.004)), range(6), lambda *_: ABSENT)
    assert compared(output, tve_percent=0.41, loss_percent=2, delay_ms=3.1).verdict == "pass"
    failed = not_passed(compared(output, tve_percent=0.39, loss_percent=1.9, delay_ms=2.9))
    assert list(failed) == ["Changed values", "Dropped frames", "TVE", "Delay"]
    shifted = edited(SOUND, SOME, from_slot(lambda slot: slot + 1))
    assert not_passed(compared(shifted, tve_percent=50)) == {"Shifted values": "fail"}
    assert not_passed(compared(SOUND, wire=INTEGERS, tve_percent=0.1)) == {"TVE": "fail"}


def test_judging_in_many_turns_gives_the_same(tmp_path, monkeypatch):
    inputs = [pmu(1, 90, 10), pmu(2, 90, 10, delay_s=lambda t: 0.02 + 8 * (30 < t < 40))[:600]]
    output = concentrated(inputs, rate=10)
    output = edited(output, range(3, 880, 7), lambda _, slot: inputs[0][slot + 11].cells[0])
    files = [
        [
            write_capture(tmp_path / f"{side}{part:02}.pcap", *own)
            for part in range(30)
            if (own := cut(streams, part))
        ]
        for side, streams in (("in", sent_streams(inputs, 10)), ("out", [(replace(OUTPUT, rate=10), output)]))
    ]
    whole = hil.compare(*files)
    monkeypatch.setattr(comparison, "BATCH_FRAMES", 50)
    monkeypatch.setattr(comparison, "MOST_HELD_FRAMES", 900)
    turns = hil.compare(*files)
    assert found(whole) == {"NORTH shifted": 126, "SOUTH dropped": 99}
    assert (turns.to_json()["stations"], found(turns)) == (whole.to_json()["stations"], found(whole))


def cut(streams, part):
    parts = [(wire, [each for each in frames if each.seen_s // 3.1 == part]) for wire, frames in streams]
    return [(wire, frames) for wire, frames in parts if frames]
