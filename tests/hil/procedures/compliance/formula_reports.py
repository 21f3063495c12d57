"""Reports that are made from the formulas and then changed by hand, and the checks that they get."""

import math
from dataclasses import astuple, replace
from functools import cache
from types import SimpleNamespace

import numpy as np

from hil.bench.interface import Mode, Setup, Uncertainty
from hil.bench.reports import CHANNELS, Reports
from hil.bench.signal import Step, channel_value
from hil.procedures.compliance.campaign import Ambient, Request, plan_campaign
from hil.procedures.compliance.judging import judge_tests
from hil.procedures.compliance.limits import load_limits
from hil.procedures.compliance.observation import observe_timed
from hil.sources.streams.samples import Station

MODE, ORIGIN_NS = Mode("P", 60, 30), 1_800_000_000 * 10**9
SETUP = Setup("formulas", "pps", Uncertainty(), 70, 5, modelled_time=True)
standard_limits = cache(load_limits)
LIMITS = standard_limits(MODE)
RAD_PER_US = 2e-6 * math.pi * 60
SYNC_LOST, PENDING, OCCURRED = 0x2000, 0x10, 0x20


@cache
def planned(tests, mode=MODE):
    request = Request.of(astuple(mode), tests, True, None, None, Ambient())
    return plan_campaign(request, SETUP, lambda _: None, ("antenna", "leap_second"))


def observed(point, change, setup, mode=MODE):
    """A faultless PMU, but that it takes 20 ms over a step; `change` then edits its reports in place."""
    signal, time_s = point.signal, np.arange(point.signal.duration_s * mode.rate) / mode.rate
    truth, zeros = signal.truth(time_s), np.zeros(len(time_s), int)
    r = SimpleNamespace(
        point=point, time_s=time_s, tag_s=time_s.copy(), gain=np.ones((len(time_s), 6), complex),
        fe=zeros * 0.0, rfe=zeros * 0.0, late_s=zeros + 0.02, stat=zeros.copy(), quality=zeros.copy(),
        channels=CHANNELS, sent=zeros == 0, ahead_us=zeros * 0.0,
    )  # fmt: skip
    if isinstance(step := signal.change, Step):
        r.since_s = time_s - step.at_s
        r.share = np.clip(0.5 + r.since_s / 0.02, 0, 1)
    if point.antenna_off_s:
        r.since_s = time_s - point.antenna_off_s[0]
        r.stat[r.since_s >= 0] = SYNC_LOST
    if point.leap_at_s:
        r.since_s = time_s - point.leap_at_s
        r.tag_s -= r.since_s >= 0
        r.quality = np.where(r.since_s < 1, PENDING, OCCURRED)
    change(r)
    phasors = truth.phasors
    if isinstance(step, Step):
        phasors = np.outer((1 + step.ratio * r.share) * np.exp(1j * step.angle_rad * r.share), signal.phasors)
    phasors = phasors * r.gain * np.exp(-2e-6j * np.pi * signal.frequency_hz * r.ahead_us)[:, np.newaxis]
    tag_ns, arrival_ns = (
        ORIGIN_NS + np.rint(1e9 * each[r.sent]).astype(int) for each in (r.tag_s, time_s + r.late_s)
    )
    reports = Reports(
        Station("A", (), 60, mode.rate), {}, 10**6, tag_ns, arrival_ns,
        {name: channel_value(name, phasors[r.sent]) for name in r.channels},
        (truth.frequency_hz + r.fe)[r.sent], (truth.rocof_hz_s + r.rfe)[r.sent],
        r.stat[r.sent].astype(np.uint16), r.quality[r.sent].astype(np.uint8), r.channels,
    )  # fmt: skip
    return observe_timed(point, reports, ORIGIN_NS, mode, setup)


def judged(tests, change=id, *, mode=MODE, limits=None, reference_percent=0.0, setup=SETUP, **uncertainty):
    """The checks by name, without the test's."""
    setup = replace(setup, uncertainty=Uncertainty(**uncertainty))
    campaign = replace(planned(tests, mode), setup=setup)
    observations = [
        replace(observed(point, change, setup, mode), reference_percent=reference_percent)
        for point in campaign.points
    ]
    return {
        check.name.partition(": ")[2]: check
        for each in judge_tests(campaign, observations, limits or standard_limits(mode))
        for check in each.checks
    }


def not_passed(*arguments, **options):
    return {
        name: check.verdict
        for name, check in judged(*arguments, **options).items()
        if check.verdict != "pass"
    }


def setting(name, value, where=lambda r: slice(None)):
    def change(r):
        getattr(r, name)[where(r)] = value(r) if callable(value) else value

    return change


def both(*changes):
    return lambda r: [change(r) for change in changes]


def at(time_s, test=None):
    return lambda r: np.isclose(r.time_s, time_s) & (test in (None, r.point.test))


def between(first_s, last_s):
    return lambda r: (r.since_s >= first_s - 1e-9) & (r.since_s < last_s - 1e-9)


def adding_noise(name, sigma):
    def change(r):
        getattr(r, name)[:] += np.random.default_rng(int(r.point.swept)).normal(0, sigma, len(r.time_s))

    return change
