"""A case's right answer, and where the diagnosis differs from it."""

from dataclasses import dataclass, field

from hil.diagnosis.kinds import FAULTS
from hil.diagnosis.stretches import judged_percent, stretches_of
from tests.hil.diagnosis.scenes import Scene, played

ALL, OTHERS = (0, 1, 2, 3, 4), (0, 1, 3, 4)
NOISES, CURRENTS = (2e-5, 2e-4, 1e-3), ("line", "load", None)


@dataclass(frozen=True)
class Case:
    """`faulty` may fail and must not pass; `named` must fail; `doubted` must neither fail nor pass.

    `events` gives a PMU's one event as (kind, start, end, size), each figure with its tolerance.
    """

    scene: Scene
    named: tuple = ()
    faulty: tuple = ()
    doubted: tuple = ()
    passes: tuple = ()
    statuses: dict = field(default_factory=dict)
    words: dict = field(default_factory=dict)
    events: dict = field(default_factory=dict)
    judged_percent: dict = field(default_factory=dict)  # by PMU, the least and the most
    skews: dict = field(default_factory=dict)  # by PMU, the true one in ppm, and the least and the most sigma
    seeds: int = 1


def wrong_answers(case, seed):
    pipeline = played(case.scene, seed)
    for pmu, found in enumerate(pipeline.diagnoses()):
        failed = found.status in FAULTS
        passed = not failed and not found.in_doubt
        right = [
            failed if pmu in case.named else pmu in case.faulty or not failed,
            passed if pmu in case.passes else not (passed and pmu in (*case.faulty, *case.doubted)),
            case.statuses.get(pmu, found.status) == found.status,
            case.words.get(pmu, "") in found.text,
            pmu not in case.events or _is_the_event(found.events, *case.events[pmu]),
        ]
        if pmu in case.skews:
            (true_ppm, least, most), last = case.skews[pmu], pipeline.history.last
            sigma_ppm = last.skew_sigma_ppm[pmu]
            right.append(least <= sigma_ppm <= most and abs(last.skew_ppm[pmu] - true_ppm) <= 3 * sigma_ppm)
        if pmu in case.judged_percent:
            least, most = case.judged_percent[pmu]
            right.append(least <= judged_percent(stretches_of(pipeline.history, pmu, found)) <= most)
        if not all(right):
            yield f"{pmu}: {found.text}"


def _is_the_event(events, kind, start_s, end_s, size):
    def near(value, expected):
        return (
            value is None
            if expected is None
            else value is not None and abs(value - expected[0]) <= expected[1]
        )

    return [each.kind for each in events] == [kind] and all(
        map(near, (events[0].start_s, events[0].end_s, events[0].size), (start_s, end_s, size))
    )
