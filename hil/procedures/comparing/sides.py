"""Opens what was sent and what was received, and tells which side each station is on."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing, suppress
from typing import TYPE_CHECKING, Any

from hil.errors import InputError
from hil.procedures.comparing.comparison import Comparison
from hil.procedures.comparing.feeds import ReadAhead, Side, SideFeed, batches_of
from hil.procedures.comparing.wording import counted, listed
from hil.sources.client.address import is_url, parse_url
from hil.sources.opening import ReadOptions, Sources, open_sources
from hil.sources.reading.capture_source import CaptureSource
from hil.sources.streams.samples import Station

if TYPE_CHECKING:
    from hil.procedures.comparing.played import PlayedScenario

_BOTH = frozenset({True, False})


class OpenSides:
    """The open sources, as feeds."""

    def __init__(self, stack: ExitStack, output_id: int | None, duration_s: float | None) -> None:
        self.feeds: list[SideFeed] = []
        self.live_stations: list[tuple[Station, bool]] = []  # in the order given, with whether each is sent
        self._stack, self._output_id, self._duration_s = stack, output_id, duration_s
        self._sources: list[Sources] = []
        self._play: PlayedScenario | None = None

    @property
    def together(self) -> bool:
        return any(feed.sides == _BOTH for feed in self.feeds)

    @property
    def live(self) -> bool:
        return any(sources.live for sources in self._sources)

    @property
    def was_cut_short(self) -> bool:
        return self._play is not None and not self._play.has_ended

    def has_holes(self, station: Station) -> bool:
        parts = (part for sources in self._sources for part in sources.parts)
        return any(
            isinstance(part, CaptureSource) and station.name in part.stations_with_holes for part in parts
        )

    def one_side(self, specs: list[str], is_sent: bool, options: ReadOptions | None) -> None:
        if options and options != ReadOptions() and not is_url(specs[0]) and _are_recordings(specs):
            options = None  # they describe the other side
        self._add(self._open(specs, options), self._only(is_sent), frozenset({is_sent}))

    def both_sides(self, inputs: list[str], outputs: list[str], options: ReadOptions | None) -> None:
        sources = self._open(inputs + outputs, options)
        urls = {parse_url(url).url for url in outputs}
        source_of: dict[str, str] = {}

        def is_output(name: str) -> bool:
            if name not in source_of:
                source_of.update(
                    {one.name: each.source for each in sources.health() for one in each.stations}
                )
            return source_of[name] in urls

        def side_of(station: Station) -> bool | None:
            if not outputs:
                return station.carriage is None or station.carriage.stream != self._output_id
            return self._only(not is_output(station.name))(station)

        self._add(sources, side_of, _BOTH)

    def play(
        self,
        scenario: Mapping[str, Any] | str,
        outputs: list[str],
        options: ReadOptions | None,
        address: tuple[str, int],
        on_serving: Callable[[list[str]], None] | None,
        say: Callable[[str], None],
    ) -> None:
        from hil.procedures.comparing.played import played  # slow to import

        for url in outputs:
            parse_url(url)
        play = self._play = self._stack.enter_context(played(scenario, self._duration_s, *address))
        say(f"Serving for {play.duration_s:g} s. The system under test should read:")
        for pmu in play.served.describe().data["pmus"]:
            say(f"  {pmu['station']:16}  {pmu['source']}")
        if on_serving:
            on_serving(list(play.served.urls))
        self._sources.append(self._stack.enter_context(play.connect(outputs, options)))
        batches = play.beside(batches_of(self._sources[-1].parts[0], self._only(False)))
        self.feeds.append(SideFeed(iter(self._stack.enter_context(closing(ReadAhead(batches)))), _BOTH))

    def notes(self) -> list[str]:
        """Without what is expected of two sides: names that repeat, and options that only one needs."""
        notes = self._play.notes if self._play else []
        for sources in self._sources:
            expected = ["repeats the name", *["was not used"] * (len(self._sources) > 1)]
            expected += ["has been silent"] * (self._play is not None)  # as it must be, after the end
            notes += [note for note in sources.all_notes if not any(words in note for words in expected)]
            notes += [
                f"IDCODE {each.idcode} in {each.source} has {counted(each.bad_frames)} too damaged to read."
                for each in sources.health()
                if each.bad_frames
            ]
        return list(dict.fromkeys(notes))

    def require_both_sides(self, comparison: Comparison, notes: list[str]) -> None:
        for is_sent, side in ((True, "sent"), (False, "received")):
            if comparison.tracks(is_sent):
                continue
            cause = f"there is no {side} frame to compare."
            if self._output_id is not None:
                health = [each for sources in self._sources for each in sources.health()]
                found = sorted({each.idcode for each in health if each.idcode and each.configuration})
                streams = f"the streams are {listed(found)}" if found else "a table has no streams"
                cause += f" --output-id is {self._output_id}, and {streams}."
            raise InputError(" ".join([cause, *notes]))

    def _only(self, is_sent: bool) -> Side:
        def side_of(station: Station) -> bool | None:
            if self._output_id is None or station.carriage is None:
                return is_sent
            return is_sent if (station.carriage.stream == self._output_id) != is_sent else None

        return side_of

    def _open(self, specs: list[str], options: ReadOptions | None) -> Sources:
        sources = open_sources(specs, duration_s=self._duration_s, options=options)
        self._sources.append(self._stack.enter_context(sources))
        return sources

    def _add(self, sources: Sources, side_of: Side, sides: frozenset[bool]) -> None:
        if sources.live:
            sided = ((station, side_of(station)) for station in sources.stations)
            self.live_stations += [(station, is_sent) for station, is_sent in sided if is_sent is not None]
        for part in sources.parts:
            batches = batches_of(part, side_of)
            if sources.live:
                batches = iter(self._stack.enter_context(closing(ReadAhead(batches))))
            self.feeds.append(SideFeed(batches, sides))


def _are_recordings(specs: list[str]) -> bool:
    """Our own tables, which say all about themselves."""
    with suppress(InputError), open_sources(specs) as sources:
        return bool(sources.stations) and all(station.is_recorded for station in sources.stations)
    return False
