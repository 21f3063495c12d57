"""A campaign: one PMU on one bench in one configuration, and the signals planned for it."""

import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from datetime import UTC, datetime
from uuid import uuid4

from hil.bench.interface import Mode, Setup, beyond_bandwidth
from hil.bench.player.check_file import PlayerCheck
from hil.bench.player.playlist import Playlist
from hil.bench.signal import Signal
from hil.build import software
from hil.errors import InputError
from hil.procedures.compliance.definition import Control
from hil.procedures.compliance.editions import IN_FORCE, Edition, HarmonicPhase, edition_of
from hil.procedures.compliance.plan import Point, is_near_nominal
from hil.procedures.compliance.suite import TESTS, chosen_tests, make_plan, tests_for

NO_BANDWIDTH = "the bench states no bandwidth (highest_hz), so the harmonics may not have reached the PMU"


@dataclass(frozen=True)
class Ambient:
    """The laboratory's air, as the operator states it."""

    temperature_c: float | None = None
    humidity_percent: float | None = None

    def __post_init__(self) -> None:
        if self.temperature_c is not None and not -100 <= self.temperature_c <= 150:
            raise InputError(f"the temperature is in °C, and cannot be {self.temperature_c:g}")
        if self.humidity_percent is not None and not 0 <= self.humidity_percent <= 100:
            raise InputError(f"the relative humidity is 0 to 100 %, not {self.humidity_percent:g}")

    def __str__(self) -> str:
        parts = ((self.temperature_c, "°C"), (self.humidity_percent, "% relative humidity"))
        return ", ".join(f"{value:g} {unit}" for value, unit in parts if value is not None) or "not recorded"


@dataclass(frozen=True)
class Request:
    """What is to be tested. Without `tests`, the whole suite."""

    edition: Edition
    mode: Mode
    tests: tuple[str, ...] | None
    quick: bool
    harmonic_phase: HarmonicPhase
    ambient: Ambient

    @staticmethod
    def of(
        configuration: tuple[str, int, int | None],
        tests: str | Iterable[str] | None,
        quick: bool,
        standard: int | str | None,
        harmonic_phase: str | None,
        ambient: Ambient,
        stored: "Campaign | None" = None,
    ) -> "Request":
        """What is left unsaid is the `stored` campaign's, so that it resumes after a change of defaults."""
        edition = edition_of((stored.standard if stored else IN_FORCE.year) if standard is None else standard)
        mode = edition.mode(*configuration)
        if harmonic_phase is None:
            harmonic_phase = (stored or edition).harmonic_phase
        if harmonic_phase not in ("cosine", "sine"):
            raise InputError(f"the harmonic phase is cosine or sine, not {harmonic_phase!r}")
        chosen = None if tests is None else chosen_tests(tests, mode)
        if (
            tests is None
            and stored
            and stored.mode == mode
            and not stored.left_out
            and "clock" in stored.tests
        ):
            chosen = stored.tests
        if stored and ambient == Ambient():
            ambient = stored.ambient
        return Request(
            edition, mode, chosen, quick, "sine" if harmonic_phase == "sine" else "cosine", ambient
        )


@dataclass(frozen=True)
class Resumption:
    at: str
    software: str
    points_kept: int


@dataclass(frozen=True)
class Campaign:
    """It is stored field by field, with all that it holds: rename none, and give a new one a default."""

    mode: Mode
    tests: tuple[str, ...]
    quick: bool
    harmonic_phase: HarmonicPhase
    setup: Setup
    not_run: Mapping[str, str]  # the tests of which some or all points are beyond the bench, and why
    points: tuple[Point, ...]
    started: str
    software: str
    id: str  # each stored point carries it
    resumed: tuple[Resumption, ...] = ()
    standard: int = 2014  # the edition's year; campaigns without the key are older than the choice
    ambient: Ambient = Ambient()
    playlist: Playlist | None = None  # of a campaign that was exported as files
    not_applicable: Mapping[str, str] = field(default_factory=dict)  # as `not_run`, but nothing is lacking
    player_check: PlayerCheck | None = None

    @property
    def signals(self) -> list[Signal]:
        return [point.signal for point in self.points]

    @property
    def edition(self) -> Edition:
        return edition_of(self.standard)

    @property
    def signal_s(self) -> int:
        return sum(point.signal.duration_s for point in self.points)

    @property
    def left_out(self) -> list[str]:
        """The standard's tests that were not asked for."""
        return [
            test.name for test in tests_for(self.mode) if test.in_standard and test.name not in self.tests
        ]

    @property
    def lacks_points_near_nominal(self) -> bool:
        """Earlier releases planned none."""
        tested = [point for point in self.points if point.test == "frequency"]
        return bool(tested) and not any(map(is_near_nominal, tested))

    @property
    def lacks_bandwidth(self) -> bool:
        """No PMU shows that an amplifier removed a harmonic, so a bench must say what it can play."""
        is_stated = self.setup.highest_hz is not None or self.setup.modelled_time or self.playlist is not None
        return "harmonics" in self.tests and not is_stated

    def differences(self, other: "Campaign") -> list[str]:
        """Why the one cannot continue the other."""
        aspects: dict[str, Callable[[Campaign], object]] = {
            "device": lambda campaign: campaign.setup.device,
            "configuration": lambda campaign: campaign.mode,
            "standard": lambda campaign: campaign.standard,
            "temperature or humidity": lambda campaign: campaign.ambient,
            "bench": lambda campaign: [
                getattr(campaign.setup, each.name) for each in fields(Setup) if each.name != "device"
            ],
            "plan": lambda campaign: (campaign.tests, campaign.quick, campaign.points),
        }
        return [name for name, aspect in aspects.items() if aspect(self) != aspect(other)]


def plan_campaign(
    request: Request, setup: Setup, cannot_play: Callable[[Signal], str | None], controls: Collection[Control]
) -> Campaign:
    # The tests that need a control are no part of the standard, so any bench can run the whole suite.
    tests = request.tests or tuple(
        test.name for test in tests_for(request.mode) if test.needs_control in (None, *controls)
    )
    planned = make_plan(request.mode, setup, tests, request.quick, request.edition, request.harmonic_phase)
    planned, not_applicable = applicable(planned, setup)
    reasons = [
        TESTS[point.test].why_not_on(setup, controls)
        or beyond_bandwidth(setup, point.signal)
        or cannot_play(point.signal)
        for point in planned
    ]
    return Campaign(
        request.mode, tests, request.quick, request.harmonic_phase, setup, refusals(planned, reasons),
        points=tuple(point for point, reason in zip(planned, reasons, strict=True) if not reason),
        started=datetime.now(UTC).isoformat(timespec="seconds"),
        software=software(),
        id=str(uuid4()),
        standard=request.edition.year,
        ambient=request.ambient,
        not_applicable=not_applicable,
    )  # fmt: skip


def applicable(points: Sequence[Point], setup: Setup) -> tuple[list[Point], dict[str, str]]:
    """The points whose signals can exist at the PMU's input; and by test, which cannot."""
    nyquist_hz = (setup.input_rate_hz or math.inf) / 2
    beyond = [point for point in points if point.signal.highest_hz >= nyquist_hz]
    cause = f"cannot exist in {setup.input_rate_hz} sampled values a second"
    return [point for point in points if point.signal.highest_hz < nyquist_hz], {
        test: f"{TESTS[test].span([point for point in beyond if point.test == test])} {cause}"
        for test in dict.fromkeys(point.test for point in beyond)
    }


def refusals(points: Sequence[Point], reasons: Sequence[str | None]) -> dict[str, str]:
    """By test, from the reason why each point cannot be played: what is not run, and why."""
    not_run = {}
    for test in dict.fromkeys(point.test for point in points):
        ours = [reason for point, reason in zip(points, reasons, strict=True) if point.test == test]
        if refused := [reason for reason in ours if reason]:
            share = "" if len(refused) == len(ours) else f"{len(refused)} of {len(ours)} points were "
            not_run[test] = f"{share}not run: {refused[0]}"
    return not_run
