"""What is known of one station's clock, over all the pipelines that have had it."""

import math
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields
from typing import Any

from estimator.field import Event
from estimator.field.outcome import Seen
from hil.diagnosis.findings import Diagnosis
from hil.diagnosis.kinds import FAULTS
from hil.diagnosis.resumable import fault_lasts
from hil.procedures.watch.clock_events import ClockAnnouncer, ToldEvent, ToldStamps, by_the_clock
from hil.procedures.watch.events import Announcement, dated

PERIOD_S = 600  # after which the pipeline is made again; so also how long a doubt lasts, and what is plotted
SETTLING_S = 10  # a new pipeline needs 4 s of frames to vouch for a clock, and as long again to name a fault
_SHORTEST_GAP_S = 3
_SENSOR_HELD_S = 30  # without noise or an outlier, after which a bad sensor has recovered
_NOT_YET = "Its clock is not judged yet."


@dataclass
class ClockRecord:
    """The part that is stored. Times are seconds of the stamps."""

    fault_status: str | None = None  # of the latest fault that an earlier pipeline found
    fault_text: str = ""
    clock_is_wrong: bool = False
    stamps_are_wrong: bool = False
    sensor_is_bad: bool = False
    neighbours: list[str] = field(default_factory=list)
    last_judged: int | None = None  # the latest; None until one was sound
    gap: list[int] = field(default_factory=list)  # the latest in its seconds, from and to
    is_gap_open: bool = False  # nothing has shown yet what its clock did in it
    unknown: list[int] = field(default_factory=list)  # the latest gap across which it could not be compared
    frames_not_judged: int = 0  # by earlier pipelines

    @property
    def fault_now(self) -> bool:
        return self.clock_is_wrong or self.stamps_are_wrong or self.sensor_is_bad


class ClockState:
    def __init__(self, station: str, facts: Mapping[str, Any] | None = None) -> None:
        facts = facts or {}
        self.station = station
        self.record = ClockRecord(
            **{it.name: facts[it.name] for it in fields(ClockRecord) if it.name in facts}
        )
        self.announcer = ClockAnnouncer(
            station,
            [ToldEvent(*each) for each in facts.get("told", ())],
            [ToldStamps(*each) for each in facts.get("told_stamps", ())],
        )
        self.error_us = self.band_us = self.skew_ppm = self.skew_sigma_ppm = math.nan
        self.course = deque[tuple[float, float, float]](maxlen=PERIOD_S)
        self.judged_s = 0  # since this run began
        self._status, self._text = "unverified", _NOT_YET
        self._is_held = False  # against its first second, and not just against the last ones
        self._unvouched_s, self._judged_utc_s = 0, -math.inf
        self._calm_s = 0  # in a row, without noise or an outlier

    def facts(self) -> dict[str, Any]:
        told = {"told": self.announcer.told, "told_stamps": self.announcer.told_stamps}
        status = self._status if self._status in FAULTS else self.record.fault_status
        return asdict(self.record) | told | {"fault_status": status}

    @property
    def status(self) -> str:
        return self._status if self._status in FAULTS else self.record.fault_status or self._status

    def diagnosis(self, is_sending: bool) -> str:
        record, text = self.record, self._text if is_sending else "It is silent."
        if self._status == "healthy" and is_sending and not self._is_held:
            text = "It keeps with its neighbours. The power flow could hide a slow drift within its band."
        if record.unknown:
            text += f" What its clock did from {' to '.join(map(dated, record.unknown))} is not known."
        if self.status not in FAULTS or (self._status in FAULTS and record.fault_now and is_sending):
            return text
        if record.fault_now:
            return f"Its fault lasts. {record.fault_text} {text}"
        return f"Its fault is over. {record.fault_text}" + ("" if self._status in FAULTS else f" {text}")

    @property
    def is_in_doubt(self) -> bool:
        record = self.record
        is_recent = bool(record.unknown) and abs((record.last_judged or 0) - record.unknown[1]) < PERIOD_S
        return record.is_gap_open or is_recent

    def set_aside(self, status: str, text: str) -> None:
        """Its frames cannot be judged."""
        self.hand_on(0)
        self._status, self._text = status, text

    def hand_on(self, frames_not_judged: int) -> None:
        """Its pipeline ends, and the next will not know of faults that are over."""
        self.record.frames_not_judged += frames_not_judged
        if self._status in FAULTS:
            self.record.fault_status = self._status

    def note_second(self, utc_s: float, second: int, seen: int) -> Iterator[Announcement]:
        """Tells if its clock could not be compared across a gap."""
        record, is_sound = self.record, seen in (Seen.HELD, Seen.SOUND)
        self._is_held, self._judged_utc_s = seen == Seen.HELD, utc_s
        self.judged_s += is_sound or record.fault_now
        if record.last_judged is not None and not 0 <= second - record.last_judged <= _SHORTEST_GAP_S:
            record.gap = [record.gap[0] if record.is_gap_open else record.last_judged + 1, second]
            record.is_gap_open = seen != Seen.SOUND
        if is_sound or record.last_judged is not None:
            record.last_judged = second
        if not record.is_gap_open or seen == Seen.FAULTY:
            return
        if seen == Seen.HELD:
            record.is_gap_open = False
        elif seen == Seen.FIRST or second > record.gap[1] + SETTLING_S:
            record.is_gap_open, record.unknown = False, sorted(record.gap)
            start_s, end_s = record.unknown
            text = f"what its clock did from {dated(start_s)} to {dated(end_s)} is not known"
            text += ": it could not be compared across that gap"
            yield Announcement(utc_s, self.station, "unknown", "warning", text, start_s, end_s)

    def note_sensor(self, is_heard: bool, is_rough: bool) -> None:
        self._calm_s = 0 if is_rough else self._calm_s + is_heard

    def note_diagnosis(
        self, utc_s: float, diagnosis: Diagnosis, events: Sequence[Event], new_seconds: int
    ) -> Iterator[Announcement]:
        """A doubt of a few seconds, as in a new pipeline's first, leaves a status as it is."""
        record, text = self.record, by_the_clock(diagnosis.text)
        is_doubt = diagnosis.status in ("unverified", "no_data")
        self._unvouched_s = self._unvouched_s + new_seconds if is_doubt else 0
        stays = self._status in ("healthy", "resets") and self._unvouched_s < SETTLING_S
        if not (is_doubt and stays) or self.is_in_doubt:
            self._status, self._text = diagnosis.status, text
        if self._status == "healthy" and abs(utc_s - self._judged_utc_s) > SETTLING_S:
            self._status, self._text = "unverified", "None of its last frames could be judged."
        record.clock_is_wrong = fault_lasts(events)
        is_frozen = any(each.kind == "stuck" for each in events)
        if self._calm_s >= _SENSOR_HELD_S:
            record.sensor_is_bad = False
        elif diagnosis.status == "bad_sensor" and not (record.sensor_is_bad or is_frozen):
            record.sensor_is_bad = True
            yield Announcement(utc_s, self.station, "bad_sensor", "fault", text)

    def note_news(self, news: Sequence[Announcement]) -> None:
        for each in news:
            if each.severity == "fault":
                self.record.fault_text = f"Found on {dated(each.time_s)}: {each.text.removesuffix('.')}."

    def note_figures(self, second: int, error: tuple[float, float], skew: tuple[float, float]) -> None:
        (self.error_us, self.band_us), (self.skew_ppm, self.skew_sigma_ppm) = error, skew
        self.course.append((second, *error))
