"""What the clock figures are relative to, and what that leaves unseen."""

from hil.diagnosis.history import History
from hil.diagnosis.offsets import unbounded_pmus
from hil.diagnosis.wording import when


def basis_sentence(history: History) -> str:
    last = history.last
    if last is None:
        return "No frame had a usable voltage, so no clock was estimated."
    if last.reference is not None:
        basis = (
            f"Clock figures are relative to {history.stations[last.reference]}, which is taken to be right."
        )
    elif last.relative_to == "frequency":
        basis = (
            f"Clock figures are relative to the source, taken as locked to UTC at {last.frequency_hz:g} Hz."
        )
    else:
        basis = (
            "Skew is measured from the reset at each second, when the time pulse corrects the clock. Steps "
            "and drifts are measured against the other PMUs, so one that all share cannot be seen."
        )
    if (left_s := last.clocks.frequency_left_s) is not None:
        basis += (
            f" All PMUs left the stated {last.frequency_hz:g} Hz together at "
            f"{when(left_s, history.first_second)}: the source is not locked to it, or every "
            "clock failed at once. The stated frequency was not used after that."
        )
    if last.grid is None:
        basis += " Without a grid a fixed offset cannot be seen."
    return basis


def not_judged(history: History) -> str:
    """For the verdict's own line."""
    if (last := history.last) is None:
        return ""
    unseen = ["a fixed offset" if last.grid is None else "an offset that all share"]
    if unbounded := [history.stations[pmu] for pmu in unbounded_pmus(history)]:
        unseen.insert(0, f"a fixed offset of {' or '.join(unbounded)}")
    if last.relative_to != "frequency":
        unseen.append("a step or drift that all share")
    return ", ".join([*unseen, "a slip of whole cycles"])


def shared_clocks(history: History) -> list[list[str]]:
    """Groups of stations that have one vote, declared or evident."""
    groups: dict[int, list[str]] = {}
    for station, first in zip(
        history.stations,
        history.last.clocks.neighbourhood.first_on_clock if history.last else (),
        strict=False,
    ):
        groups.setdefault(int(first), []).append(station)
    return [group for group in groups.values() if len(group) > 1]
