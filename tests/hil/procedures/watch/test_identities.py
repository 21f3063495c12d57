import json
from dataclasses import replace

import hil
from hil.procedures.watch.feed import Delivery
from hil.procedures.watch.identities import Identities
from hil.procedures.watch.settings import WatchSettings
from hil.procedures.watch.watch import Keeping, watch
from hil.sources.streams.health import StreamHealth
from hil.sources.streams.samples import Carriage, Station
from pmu_emulator.c37118 import PmuConfig


def met(facts, sources, *arrivals):
    """PMUs that are all called A come as (URL, IDCODE), one by one. Gives their names, and the next facts."""
    identities, health, names = Identities(facts), [], {}
    for url, idcode in arrivals:
        station = Station("A", (), carriage=Carriage(idcode, PmuConfig("A", idcode, ()), 10**6, 2))
        station = replace(station, name=f"A#{len(health)}") if health else station  # as the source would
        health.append(StreamHealth(url, idcode, 30, (station,)))
        identities.meet([station], Delivery(0, 0, (), health, dict.fromkeys(sources)))
        names[url] = identities.named(station).name
    return names, json.loads(json.dumps(identities.facts()))


def test_two_pmus_with_one_name_keep_theirs_whichever_comes_first():
    names, facts = met({}, "xy", ("x", 1), ("y", 1))
    assert names == {"x": "A", "y": "A#1"}
    assert met(facts, "xy", ("y", 1), ("x", 1))[0] == met(facts, "y", ("y", 1))[0] | {"x": "A"} == names


def test_a_pmu_that_has_moved_keeps_its_name_and_a_newcomer_takes_nobodys():
    _, facts = met({}, "xy", ("x", 1), ("y", 2))
    assert met(facts, "vw", ("w", 2), ("v", 1))[0] == {"v": "A", "w": "A#2"}
    assert met(facts, "xyz", ("z", 3))[0] == {"z": "A#3"}


def test_live_twins_do_not_swap_when_their_sources_do(tmp_path):
    def volts(urls):
        quiet = {"on_event": lambda _: None, "on_notice": lambda _: None}
        for duration_s in (0.6, 3, 15):  # a busy machine needs longer
            result = watch(urls, WatchSettings(), Keeping(state=tmp_path), duration_s=duration_s, **quiet)
            if len(pmus := [pmu for pmu in result.data["pmus"] if pmu["sending"]]) == 2:
                break
        return {pmu["station"]: round(pmu["volts"], -2) for pmu in pmus}

    with (
        hil.serve({"pmu": [{"station": "A", "volts": 1000}]}) as one,
        hil.serve({"pmu": [{"station": "A", "volts": 2000}]}) as other,
    ):
        first, second = volts([*one.urls, *other.urls]), volts([*other.urls, *one.urls])
    assert first == second and first.keys() == {"A", "A#1"} and set(first.values()) == {1000, 2000}
