"""Nothing passes that the bench did not see, or cannot resolve."""

import struct
from binascii import crc_hqx
from dataclasses import replace

import pytest

from hil.bench.ideal import IdealSource
from hil.bench.interface import Mode, Uncertainty
from hil.errors import BenchError, InputError
from hil.procedures.compliance.qualify import qualify
from hil.results.check import Verdict
from pmu_emulator.c37118 import Configuration, Decoder, PhasorChannel, encode
from tests.hil.procedures.compliance.benches import check_of, open_bench, qualify_on, verdicts

FRACSEC, STAT, FIRST_PHASOR, FREQUENCY = 10, 14, 16, 80
NAN = bytes.fromhex("7fc00000")


def patched(frame, at, data):
    body = frame[:at] + data + frame[at + len(data) : -2]
    return body + crc_hqx(body, 0xFFFF).to_bytes(2)


def in_one_frame(change):
    return lambda frames: [
        (change(frame) if index == 100 else frame, at) for index, (frame, at) in enumerate(frames)
    ]


@pytest.mark.parametrize(
    ("gain_percent", "uncertainty_percent", "verdict"),
    [
        (0.7, 0.2, "pass"),
        (0.9, 0.2, "inconclusive"),
        (1.1, 0.2, "inconclusive"),
        (1.3, 0.2, "fail"),
        (0, 1.5, "inconclusive"),
    ],
)
def test_the_uncertainty_guards_both_sides_of_a_limit(gain_percent, uncertainty_percent, verdict):
    uncertainty = Uncertainty(tve_percent=uncertainty_percent)
    result = qualify_on("voltage", pmu={"gain_error_percent": gain_percent}, uncertainty=uncertainty)
    assert result.verdict == verdict
    assert any("more than a quarter" in note for note in result.notes) == (uncertainty_percent > 0.25)


@pytest.mark.parametrize(
    ("uncertainty", "name"),
    [
        (Uncertainty(fe_hz=0.005), "frequency: FE"),
        (Uncertainty(rfe_hz_s=0.4), "frequency: RFE"),
        (Uncertainty(fe_hz=0.005), "phase_step: FE response time"),
        (Uncertainty(tve_percent=0.95), "phase_step: overshoot"),
        (Uncertainty(time_us=9000), "phase_step: delay"),
        (Uncertainty(time_us=30), "clock: offset"),
        (Uncertainty(latency_ms=50), "latency: latency"),
    ],
)
def test_a_bench_that_cannot_resolve_a_limit_gives_no_pass(uncertainty, name):
    result = qualify_on(name.partition(":")[0], uncertainty=uncertainty)
    assert verdicts(result)[name] == "inconclusive"
    assert "uncertainty" in check_of(result, name).detail


@pytest.mark.parametrize(
    ("tamper", "words"),
    [
        (lambda frames: frames[:100] + frames[101:], "2 were missing"),
        (lambda frames: frames[:100] + frames[99:100] + frames[101:], "2 were missing"),
        (lambda frames: frames[:100] + frames[99:], "2 frames repeated an earlier time tag"),
        (lambda frames: frames[:120], "were missing"),
        (lambda frames: frames[:10], "no time tag fell in the judged time"),
        (in_one_frame(lambda frame: frame[:-1] + bytes([frame[-1] ^ 1])), "2 were missing"),
        (in_one_frame(lambda frame: patched(frame, STAT, b"\x80\x00")), "2 flagged"),
        (in_one_frame(lambda frame: patched(frame, STAT, b"\x20\x00")), "2 flagged"),
        (in_one_frame(lambda frame: patched(frame, STAT, b"\x02\x00")), "2 flagged"),
        (in_one_frame(lambda frame: patched(frame, FRACSEC, b"\x0f")), "2 flagged"),
        (in_one_frame(lambda frame: patched(frame, FIRST_PHASOR, NAN)), "2 flagged"),
    ],
)
def test_a_missing_or_flagged_frame_never_makes_a_pass(tamper, words):
    result = qualify_on("voltage", tamper=tamper)
    assert set(verdicts(result).values()) == {"inconclusive"}
    assert words in check_of(result, "voltage: completeness").detail


@pytest.mark.parametrize("keep", [slice(10), slice(70)])
def test_every_test_survives_frames_that_stop(keep):
    assert set(verdicts(qualify_on(None, tamper=lambda frames: frames[keep])).values()) == {"inconclusive"}


def test_missing_frames_do_not_hide_a_failure():
    result = qualify_on("voltage", pmu={"gain_error_percent": 2}, tamper=lambda frames: frames[:100])
    assert result.verdict == Verdict.FAIL


def test_one_bad_report_on_one_phase_decides():
    result = qualify_on(
        "voltage", tamper=in_one_frame(lambda frame: patched(frame, FIRST_PHASOR + 8, bytes(4)))
    )
    assert "on VB: magnitude -100" in check_of(result, "voltage: TVE").detail
    assert result.verdict == Verdict.FAIL


def test_a_good_copy_of_a_frame_does_not_hide_a_bad_one():
    def doubled(frames):
        return [
            *frames[:101],
            (patched(frames[100][0], FIRST_PHASOR, bytes(4)), frames[100][1]),
            *frames[101:],
        ]

    assert qualify_on("voltage", tamper=doubled).verdict == Verdict.FAIL


def test_an_error_that_is_not_seen_to_return_gives_no_response_time():
    def late_error(frames):
        last = 114  # the last report judged; the configuration and header come first
        at = next(index for index, (frame, _) in enumerate(frames) if frame[1] >> 4 == 0) + last
        return [
            (patched(frame, FREQUENCY, struct.pack(">f", 60.1)) if index >= at - 1 else frame, arrival)
            for index, (frame, arrival) in enumerate(frames)
        ]

    check = check_of(qualify_on("magnitude_step", tamper=late_error), "magnitude_step: FE response time")
    assert check.value < check.limit and check.verdict == Verdict.INCONCLUSIVE
    assert "at an end of the judged time" in check.detail


def renamed(names):
    """Gives the PMU's phasors other names in its configuration frames."""

    def rename(frame):
        (event,) = Decoder().feed(frame)
        if not isinstance(event, Configuration):
            return frame
        (pmu,) = event.pmus
        phasors = tuple(PhasorChannel(names.get(each.name, each.name), each.kind) for each in pmu.phasors)
        return encode(replace(event, level=2, pmus=(replace(pmu, phasors=phasors),)))

    return lambda frames: [(rename(frame), at) for frame, at in frames[:2]] + frames[2:]


def test_wired_inputs_that_the_pmu_does_not_report_bar_a_pass():
    result = qualify_on("current", tamper=renamed({"IC": "SPARE", "I1": "EXTRA"}))
    assert "no phasor of the PMU is known to measure IC" in check_of(result, "current: completeness").detail
    assert any(note.startswith("Not judged") and "SPARE, EXTRA" in note for note in result.notes)


def test_a_positive_sequence_that_the_rig_does_not_name_makes_the_campaign_partial():
    tamper = renamed({"VC": "BUS2 V1"})
    result = qualify_on("voltage", tamper=tamper, channels={"VC": "BUS2 V1"})
    assert any("Partial: V1 could not be judged" in note for note in result.notes)


def test_time_tags_off_the_grid_fail():
    def late(frame):
        return patched(frame, FRACSEC + 1, (int.from_bytes(frame[FRACSEC + 1 : STAT]) + 500).to_bytes(3))

    assert (
        verdicts(qualify_on("voltage", tamper=in_one_frame(late)))["voltage: time tags off the grid"]
        == "fail"
    )


def test_a_silent_pmu_is_a_bench_fault():
    with pytest.raises(BenchError, match="no data frames"):
        qualify_on("voltage", tamper=lambda frames: frames[:1])


def test_what_the_source_cannot_play_is_not_run():
    class Narrow(IdealSource):
        def cannot_play(self, signal):
            return "it stops at 500 Hz" if signal.highest_hz > 500 else None

    result = qualify_on("voltage,harmonics", source=Narrow)
    voltage, harmonics = result.data["tests"]
    assert (result.verdict, voltage["verdict"], harmonics["verdict"]) == (
        "inconclusive",
        "pass",
        "inconclusive",
    )
    assert harmonics["not_run"] == "3 of 8 points were not run: it stops at 500 Hz"


def test_a_bench_without_currents_cannot_pass_the_current_test():
    result = qualify_on("voltage,current", wired=("VA", "VB", "VC"))
    assert verdicts(result) == {"voltage: TVE": "pass", "current: completeness": "inconclusive"}
    assert list(result.data["tests"][0]["tve_percent_by_channel"]) == ["VA", "VB", "VC", "V1"]
    assert any("IA, IB, IC, I1 could not be judged" in note for note in result.notes)


def test_the_whole_suite_cannot_pass_on_one_phase():
    result = qualify_on(None, wired=("VA", "IA"))
    assert [name for name, verdict in verdicts(result).items() if verdict != "pass"] == [
        "every channel is tested"
    ]


def test_the_ripple_from_feeding_one_phase_of_three_is_not_held_against_the_pmu():
    class OnePhase(IdealSource):
        def waveform(self, origin_ns, time_s):
            return super().waveform(origin_ns, time_s) * [1, 0, 0, 0, 0, 0]

    result = qualify_on("frequency", source=OnePhase, wired=("VA",))
    assert list(verdicts(result).values()) == ["pass", "inconclusive", "inconclusive"]
    assert "nothing is wired to VB, VC" in check_of(result, "frequency: FE").detail
    faulty = qualify_on("frequency", source=OnePhase, wired=("VA",), pmu={"gain_error_percent": 2})
    assert faulty.verdict == Verdict.FAIL


def test_holdover_needs_an_antenna_switch():
    assert "cannot disconnect" in check_of(qualify_on("holdover"), "holdover: completeness").detail


def test_channels_are_mapped_by_name():
    crossed = {"VB": "VC", "VC": "VB", "IB": "IC", "IC": "IB"}
    by_channel = qualify_on("voltage", pmu={"phase_order": "ACB"}, channels=crossed).data["tests"][0][
        "tve_percent_by_channel"
    ]
    assert max(by_channel[name] for name in ("VA", "VB", "VC")) < 10 < by_channel["V1"]
    with pytest.raises(InputError, match="no phasor called 'BUS VA'; it has VA, VB"):
        qualify_on("voltage", channels={"VA": "BUS VA"})


@pytest.mark.parametrize("asked", [{"rate": 60}, {"nominal_hz": 50, "rate": 10}])
def test_a_pmu_at_another_rate_or_nominal_frequency_is_refused(asked):
    with (
        open_bench(Mode("P", 60, 10)) as bench,
        pytest.raises(InputError, match="is set to 60 Hz and 10 frames/s"),
    ):
        qualify(bench, **asked, tests="voltage")


def test_verdicts_on_unconfirmed_limits_and_modelled_latency_are_marked():
    result = qualify(tests="voltage,phase,latency", quick=True)
    assert [test["unconfirmed_limit"] for test in result.data["tests"]] == [False, True, False]
    assert "unconfirmed limit" in check_of(result, "phase: TVE").detail
    assert "modelled" in check_of(result, "latency: latency").detail
    assert "modelled" not in check_of(qualify_on("latency", modelled_time=False), "latency: latency").detail
    assert result.notes[0].startswith("Pre-compliance")


@pytest.mark.parametrize("wrong", [{"timing": "gps"}, {"wired": ("V1",)}, {"rated_voltage_v": 0}])
def test_a_wrong_set_up_is_refused(wrong):
    with pytest.raises(InputError, match="a bench's"):
        qualify_on("voltage", **wrong)
