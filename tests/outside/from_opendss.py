"""Three-phase truth from OpenDSS."""

import itertools
from pathlib import Path

import numpy as np

from tests.outside.truth import (
    Truth,
    at_all_frames,
    frame_times_s,
    load_factors,
    solved_frames,
    with_circuits,
)

VILLAGE = Path(__file__).parents[2] / "fixtures/grids/village.dss"
IEEE123 = "opendss/123Bus/IEEE123Master.dss"  # under the `shared_data` fixture
TAP_STEP = 0.00625
PHASES = {"1": "A", "2": "B", "3": "C"}


def opendss_truth(
    master=VILLAGE, *, seconds=20, rate=30, seed=0, spread=0.3, walk=0.005,
    event_s=None, taps=(), opens=(), solves_per_s=5, impedances=0.0, reactive=0.0, commands=(),
    timeline=(), course=None,
):  # fmt: skip
    """Loads move about their ratings; the regulators stay where the rated loads put them.

    Each line's length is off the file's by a sigma of `impedances`, and each load's kvar by `reactive`
    times its kW. `commands` change the real feeder, and not its file, before the first frame.
    At `event_s` the transformers named in `taps` step up once, and the elements in `opens`, such as
    "capacitor.c83" or "line.sw5", open. Parallel units on one phase count as circuits, so the currents
    of an open-delta bank are not for use. `timeline` has more events, as (time_s, commands), and
    `course(time_s)` gives commands for every solution.
    """
    dss, time_s = _solved(master), frame_times_s(seconds, rate)
    dss(list(commands))
    frames, event = solved_frames(time_s, solves_per_s, event_s, [at_s for at_s, _ in timeline])
    rated_kva = np.array([(load.kW(), load.kvar()) for load in dss.Loads])
    rng = np.random.default_rng(seed)
    factors = load_factors(rng, time_s[frames], len(rated_kva), spread, walk)
    for line in dss.Lines if impedances else ():
        line.Length(line.Length() * (1 + impedances * rng.standard_normal()))
    rated_kva[:, 1] += reactive * rated_kva[:, 0] * rng.standard_normal(len(rated_kva))
    nodes = [name.split(".") for name in dss.Circuit.AllNodeNames()]
    ends = _ends(dss)
    volts, amperes = [], []
    for frame, factor in zip(frames, factors, strict=True):
        if frame == event:
            _switch(dss, taps, opens)
        due = [each for at_s, each in timeline if frame == np.searchsorted(time_s, at_s)]
        for text in itertools.chain(*due, course(time_s[frame]) if course else ()):
            dss(text)
        for load, (kw, kvar) in zip(dss.Loads, (rated_kva * factor[:, None]).tolist(), strict=True):
            load.kW(kw)
            load.kvar(kvar)
        dss.Solution.Solve()
        assert dss.Solution.Converged()
        volts.append(np.array(dss.Circuit.AllBusVolts()).view(complex))
        amperes.append(np.array(dss.PDElements.AllCurrents()).view(complex)[list(ends)])
    rows = [(bus, PHASES.get(node, node)) for bus, node in nodes]
    return Truth(
        Path(master),
        dss.Solution.Frequency(),
        time_s,
        at_all_frames(rows, volts, time_s[frames], time_s),
        at_all_frames(with_circuits(ends.values()), amperes, time_s[frames], time_s),
    )


def _solved(master):
    import opendssdirect

    allowed = opendssdirect.Basic.AllowChangeDir()
    opendssdirect.Basic.AllowChangeDir(False)
    try:
        dss = opendssdirect.NewContext()
        dss([f'redirect "{master}"', "solve", "set controlmode=off tolerance=1e-9 maxiterations=100"])
    finally:
        opendssdirect.Basic.AllowChangeDir(allowed)
    return dss


def _ends(dss):
    """(bus, to_bus, phase) by the conductor's position among the currents of all branches."""
    ends, position = {}, 0
    for name in dss.PDElements.AllNames():
        dss.Circuit.SetActiveElement(name)
        element = dss.CktElement
        buses, count = [bus.split(".")[0].lower() for bus in element.BusNames()], element.NumConductors()
        for at, node in enumerate(element.NodeOrder() if element.Enabled() else []):
            bus = buses[at // count]
            if str(node) in PHASES and (others := [each for each in buses if each != bus]):
                ends[position + at] = bus, others[0], PHASES[str(node)]
        position += count * len(buses)
    return ends


def _switch(dss, taps, opens):
    for name in taps:
        dss.Transformers.Name(name)
        dss.Transformers.Wdg(2)
        dss.Transformers.Tap(dss.Transformers.Tap() + TAP_STEP)
    for name in opens:
        dss(f"open {name} 1")
