"""A rig file as a bench's set-up."""

from dataclasses import replace
from hashlib import sha256
from pathlib import Path

from hil.bench.emulated import identity
from hil.bench.interface import Mode, Setup, Uncertainty
from hil.bench.rig.model import RigFile, RigPmu
from hil.bench.rig.simulation import settings_of
from hil.bench.rig.time_switch import COMMANDS_WITHIN_S, OPERATOR_WITHIN_S
from hil.bench.signal import INPUTS
from hil.errors import InputError
from pmu_emulator.waveform_level.settings import RENAMED_KEYS

PROBE_S = 4  # of a plain sine, in which a source's lost 10 MHz shows
_WIDEST_OFFSET_HZ = 5
_OVERHEAD_S = 4.0  # a guess: loading, reading back, and waiting for the pulse


def _uncertainty(rig: RigFile, nominal_hz: float) -> Uncertainty:
    budget = rig.uncertainty
    return Uncertainty(
        budget.tve_percent(nominal_hz + _WIDEST_OFFSET_HZ),
        budget.frequency_hz,
        budget.rocof_hz_s,
        budget.time_us,
        budget.host_clock_ms,
        # A step falls between two samples.
        step_us=max((0.5e6 / source.sample_rate_hz for source in rig.source if source.ideal), default=0.0),
    )


def facts_of(rig: RigFile, identities: dict[str, str]) -> dict[str, str]:
    facts = {}
    if rig.virtual is not None:
        # A campaign resumes only on the same facts. A fault that stopped it may be removed first.
        settings = rig.virtual.model_dump_json(exclude_unset=True, exclude={"fault"})
        for old, new in RENAMED_KEYS.items():  # stored campaigns hold digests made with the old keys
            settings = settings.replace(f'"{new}":', f'"{old}":')
        digest = sha256(settings.encode()).hexdigest()[:12]
        facts["Instruments"] = f"virtual: no hardware took part (settings {digest})"
    for source in rig.source:
        driver = source.plugin.description if source.plugin else source.driver
        said = [f"{identities.get(source.name, 'not asked')} (driver {driver})"]
        if source.ideal:
            said.append(f"taken as ideal, at {source.sample_rate_hz} samples a second")
        if source.highest_hz:
            said.append(f"up to {source.highest_hz:g} Hz")
        if rig.timing.pps and not source.capabilities.reports_lock:
            said.append("its lock to 10 MHz is judged from the PMU's reports")
        said += [
            f"channel {wire.channel} to {wire.input}, ratio {wire.ratio:g}, "
            f"gain {wire.gain:g}, delay {wire.delay_us:g} µs"
            for wire in rig.wire
            if wire.source == source.name
        ]
        facts[f"Source {source.name}"] = "; ".join(said)
    if rig.timing.clock is not None:
        facts["Lab clock"] = f"asked {rig.timing.clock.query} before and after each signal"
    for pmu in rig.pmu:
        if (keys := pmu.time_switch) is not None:
            facts[pmu.switch_name] = "an operator" if keys.operator else "; ".join(keys.away)
    return facts


def device_of(rig: RigFile, station: str | None) -> RigPmu:
    if station in rig.stations or (station is None and len(rig.stations) == 1):
        return rig.pmu_named(station or rig.stations[0])
    wrong = "" if station is None else f", not {station!r}"
    raise InputError(f"the rig can test {' or '.join(rig.stations)}{wrong}; name one as the device")


def _antenna_s(pmu: RigPmu) -> float:
    if pmu.time_switch is None:
        return 0.0
    return OPERATOR_WITHIN_S if pmu.time_switch.operator else COMMANDS_WITHIN_S


def setup_of(rig: RigFile, folder: Path, pmu: RigPmu, mode: Mode) -> Setup:
    reference = None if rig.timing.reference is None else rig.pmu_named(rig.timing.reference)
    wired = {wire.input for wire in rig.wires_to(pmu.station)}
    sources = [rig.source_named(wire.source) for wire in rig.wires_to(pmu.station)]
    bandwidths_hz = [source.bandwidth_hz or 0 for source in sources]
    declared = {"Model": pmu.model, "Serial number": pmu.serial, "Firmware": pmu.firmware}
    return Setup(
        name=rig.name,
        timing=rig.timing.kind,
        uncertainty=replace(_uncertainty(rig, mode.nominal_hz), antenna_s=_antenna_s(pmu)),
        rated_voltage_v=pmu.rated("V"),
        rated_current_a=pmu.rated("I"),
        wired=tuple(name for name in INPUTS if name in wired),
        channels=pmu.channels,
        reference_channels={} if reference is None else reference.channels,
        station=pmu.station,
        reference_station=rig.timing.reference,
        modelled_time=rig.virtual is not None,
        settle_s=rig.settle_s,
        overhead_s=_OVERHEAD_S + (PROBE_S + _OVERHEAD_S) * rig.may_drift_unseen,
        device={key: text for key, text in declared.items() if text}
        | (identity(settings_of(rig, pmu.station), folder) if rig.virtual else {}),
        facts=facts_of(rig, {}),
        highest_hz=min(bandwidths_hz) if all(bandwidths_hz) else None,
        input_rate_hz=pmu.input_rate_hz,
    )
