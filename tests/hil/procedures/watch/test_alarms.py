import numpy as np
import pytest

from hil.procedures.watch.events import SEVERITIES
from hil.procedures.watch.settings import AlarmLimits, WatchSettings
from hil.procedures.watch.station import StationWatch
from tests.hil.procedures.watch.fleets import START_S, Pmu, deliveries, step


def alarms(pmu, seconds=40, **settings):
    watched, news = None, []
    for delivery in deliveries([pmu], 0, seconds):
        for samples in filter(len, delivery.blocks):
            watched = watched or StationWatch(samples.station, WatchSettings(**settings))
            news += watched.add(samples, delivery, 50)
    return [each for each in news if each.kind in ("frequency", "voltage", "loss", "latency")]


def two_in_five(time_s):
    return step(10, 1, 22)(time_s) * (np.round(25 * time_s) % 5 < 2)


BEYOND = [
    ("frequency", {"off_hz": step(10, -1.02, 20)}, -1.0),
    ("voltage", {"gain": lambda t: 1 - step(10, 0.15, 20)(t)}, -15),
    ("voltage", {"gain": lambda t: 1 - step(10, 1, 20)(t), "off_hz": step(10, -50.02, 20)}, -100),
    ("loss", {"absent": two_in_five}, 10),
    ("latency", {"delay_s": step(10, 0.66, 20)}, 700),
]


@pytest.mark.parametrize(("kind", "fault", "size"), BEYOND)
def test_an_alarm_is_raised_once_and_ends(kind, fault, size):
    raised, ended = alarms(Pmu("A", **fault))
    assert (raised.kind, ended.kind) == (kind, kind) and (raised.severity, ended.severity) == SEVERITIES[kind]
    assert raised.size == pytest.approx(size, rel=0.3 if kind == "loss" else 0.01)
    assert 10 < raised.time_s - START_S < 14 and 20 <= ended.end_s - START_S < 34


@pytest.mark.parametrize(("kind", "fault", "size"), BEYOND)
def test_a_limit_can_be_widened_or_turned_off(kind, fault, size):
    for limit in (5 * abs(size), 0):
        assert alarms(Pmu("A", **fault), 22, limits=AlarmLimits(**{kind: limit})) == []


@pytest.mark.parametrize(
    "harmless",
    [
        {"gain": lambda t: 1 - step(10, 0.8, 10.6)(t)},  # a short circuit
        {"gain": lambda t: 1e-3 + step(10, 1)(t)},  # a line is switched on
        {"off_hz": step(10, 15.5, 20), "stat": step(10, 0xC000, 20)},  # marked as not to be used
        {"absent": step(10, 1, 20)},  # a silence is an event of its own
        {"stamp_shift_s": step(10, 2)},  # and so is a jump
    ],
)
def test_what_is_no_alarm(harmless):
    assert alarms(Pmu("A", **harmless)) == []


def test_a_value_that_hovers_at_its_limit_makes_one_alarm():
    assert len(alarms(Pmu("A", off_hz=lambda t: 0.48 + 0.03 * np.sin(t / 2)))) == 1


def test_latency_means_nothing_if_the_hosts_clock_may_be_off():
    assert alarms(Pmu("A", delay_s=step(0, 5)), 5, ignore_host_clock=True) == []
