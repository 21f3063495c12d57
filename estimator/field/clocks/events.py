"""Each PMU's events, in memory that does not grow."""

from dataclasses import replace

from estimator.field.outcome import Event, EventKind

_KEPT = 12  # the first so many, and the latest so many
_UNDONE = 0.2  # of a step's size


class EventLog:
    def __init__(self) -> None:
        self.events: tuple[Event, ...] = ()

    def add(self, event: Event) -> None:
        last = self.events[-1] if self.events else None
        both_last = last and last.kind == event.kind == "step" and last.end_s is None and event.end_s is None
        if last and both_last and abs(last.size + event.size) < _UNDONE * abs(last.size):
            self.events = (*self.events[:-1], replace(last, end_s=event.start_s))
            return
        events = (*self.events, event)
        if len(events) > 2 * _KEPT:
            # A fault must outlast the notes of a restless grid.
            notes = [at for at in range(_KEPT, len(events)) if events[at].kind == "wandering"]
            dropped = notes[0] if notes else _KEPT
            events = events[:dropped] + events[dropped + 1 :]
        self.events = events

    def end(self, kind: EventKind, end_s: float) -> None:
        self.events = tuple(
            replace(each, end_s=end_s) if each.kind == kind and each.end_s is None else each
            for each in self.events
        )
