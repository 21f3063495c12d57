"""What a scenario may hold for `serve`, and `run` cannot judge."""

from hil.scenario.emulation import Emulation
from hil.scenario.model import Scenario
from hil.scenario.truth import blamed_on

MOST_PMUS_IN_A_RUN = 1000  # the estimators' work grows with the cube of their number

_ONLY_SERVED = "works with `serve` and as a SOURCE, but not in a run"


def refuse_what_only_serves(scenario: Scenario) -> None:
    if scenario.grid is None:
        cause = "required for a run; without one, use `serve`, or give the file to `clock` as a SOURCE"
        raise scenario.error_at(("grid",), cause)
    if scenario.pmu_count > MOST_PMUS_IN_A_RUN:
        cause = f"a run takes at most {MOST_PMUS_IN_A_RUN:,} PMUs; `serve` takes more"
        raise scenario.error_at(("pmu",), cause)
    if scenario.concentrator:
        raise scenario.error_at(("concentrator",), _ONLY_SERVED)
    if place := scenario.place_of("phase_percent", "phase_shift_deg", "swings"):
        raise scenario.error_at(place, f"{_ONLY_SERVED}, whose truth is the power flow")
    if place := scenario.place_of("channel_names", "time_base", "stamp_jitter_us"):
        raise scenario.error_at(place, _ONLY_SERVED)
    idcodes = set()
    for index, pmu in zip(scenario.table_of_each_pmu(), scenario.pmus(), strict=True):
        if not any(channel.startswith("V") for channel in pmu.channels):
            table = ("pmu", index) if "channels" in scenario.pmu[index].model_fields_set else ("every_pmu",)
            raise scenario.error_at((*table, "channels"), "the estimator needs a voltage: add V1 or VA")
        if pmu.rate < 1:
            raise scenario.error_at(("pmu", index, "rate"), f"a rate below 1 {_ONLY_SERVED}")
        if any("rate" in change.model_fields_set for change in pmu.changes):
            raise scenario.error_at(("pmu", index, "changes"), f"a change of rate {_ONLY_SERVED}")
        if pmu.idcode in idcodes:
            raise scenario.error_at(
                ("pmu", index, "idcode"), f"duplicate idcode {pmu.idcode}, which {_ONLY_SERVED}"
            )
        idcodes.add(pmu.idcode)


def refuse_what_needs_balance(world: Emulation, on_rig: bool) -> None:
    """Only the field estimator takes a three-phase grid, and a rig plays balanced voltages."""
    scenario = world.scenario
    if not world.grid.three_phase:
        return
    if on_rig:
        world.grid.require_balanced("a run on a rig")
    if scenario.estimator.kind != "field":
        with blamed_on(scenario, "estimator", "kind"):
            world.grid.require_balanced(f"the {scenario.estimator.kind} estimator")
    for index, pmu in zip(scenario.table_of_each_pmu(), world.pmus, strict=True):
        if not any(channel.startswith("V") for channel in pmu.channels):
            raise scenario.error_at(
                ("pmu", index), f"none of its voltage channels is on a phase of bus {pmu.bus}"
            )
        if any("channels" in change.model_fields_set for change in pmu.changes):
            cause = f"on a three-phase grid, a change of channels {_ONLY_SERVED}"
            raise scenario.error_at(("pmu", index, "changes"), cause)
