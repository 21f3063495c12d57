"""Two PMUs for 10 s, and what a sound concentrator makes of them."""

from tests.hil.procedures.comparing.concentrator import Wire, concentrated, pmu

INPUTS = [pmu(1), pmu(2)]
SOUND = concentrated(INPUTS)
OUTPUT = Wire(99, {"NORTH": 1, "SOUTH": 2}, time_base=2**24 - 1)


def sent_streams(inputs, rate=30):
    stations = zip(OUTPUT.stations.items(), inputs, strict=False)
    return [(Wire(idcode, {name: idcode}, rate), frames) for (name, idcode), frames in stations]


def found(result):
    """The frames of each station's kinds of finding."""
    counts = {}
    for each in result.data["findings"]:
        key = f"{each['station']} {each['kind']}"
        counts[key] = counts.get(key, 0) + each["frames"]
    return counts


def not_passed(result):
    return {check.name: str(check.verdict) for check in result.checks if check.verdict != "pass"}
