"""A virtual rig in real time, for other programs to drive as they would drive hardware."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import tomli_w

from hil.bench.interface import Mode
from hil.bench.rig.file import find_rig, load_rig
from hil.bench.rig.model import LAB_CLOCK, RigFile
from hil.bench.rig.simulation import Simulation, simulated
from hil.bench.rig.site import USUAL_MODE
from hil.errors import InputError
from hil.parsing.plugins import with_absolute_path
from hil.results.result import Result
from hil.results.sections import Table
from pmu_emulator.serving.background import serve_in_background
from pmu_emulator.serving.errors import ServeError
from pmu_emulator.serving.transports import Tcp
from pmu_emulator.timing import WallTime

_LOOKAHEAD_S = 0.02  # the PMUs follow a signal that any command may change


@dataclass(frozen=True)
class ServedRig:
    rig: RigFile
    simulation: Simulation
    pmu_addresses: dict[str, str]
    folder: Path  # of the rig file

    def rig_text(self) -> str:
        """A rig file that reaches these servers as it would reach hardware."""
        data = self.rig.model_dump(mode="json", exclude_unset=True, exclude={"virtual"})
        data["name"] += " (served)"
        for model, source in zip(self.rig.source, data["source"], strict=True):
            source.setdefault("highest_hz", model.sample_rate_hz / 2)  # no amplifier rolls off here
            if model.ideal:
                source["sample_delay"] = model.sample_delay
            source["address"] = self.simulation.addresses[source["name"]]
            source["driver"] = with_absolute_path(source["driver"], self.folder)
        if "clock" in data["timing"]:
            data["timing"]["clock"]["address"] = self.simulation.addresses[LAB_CLOCK]
        for pmu, keys in zip(self.rig.pmu, data["pmu"], strict=True):
            keys["address"] = self.pmu_addresses[pmu.station]
            if pmu.time_switch is not None:
                keys["time_switch"]["address"] = self.simulation.addresses[pmu.switch_name]
        return tomli_w.dumps(data)

    def describe(self) -> Result:
        rows = [(name, "source", address) for name, address in self.simulation.addresses.items()]
        rows += [(station, "PMU", address) for station, address in self.pmu_addresses.items()]
        return Result(
            f"Serving {self.rig.name}",
            data={"devices": [dict(zip(("name", "kind", "address"), row, strict=True)) for row in rows]},
            sections=[Table("Devices", ("Name", "Kind", "Address"), rows)],
        )


@contextmanager
def serve_rig(rig: str | Path, mode: Mode = USUAL_MODE, port: int = 0) -> Iterator[ServedRig]:
    """Sources, PMUs and then the timing instruments take the ports from `port` on; 0 takes free ones."""
    file, timeline = load_rig(rig), WallTime()
    if file.virtual is None:
        raise InputError(f"{rig}: describes hardware; only a rig with a [virtual] table can be served")
    if port + (count := len(file.instrument_addresses) + len(file.pmu)) > 65536:
        raise InputError(f"the rig needs {count} ports, which do not fit from {port} on")
    folder = find_rig(rig).parent
    with simulated(file, folder, mode, timeline, port) as world:
        transports = [Tcp(port=port and port + len(file.source) + number) for number in range(len(file.pmu))]
        try:
            with serve_in_background(
                list(world.pmus.values()), transports, timeline=timeline, lookahead_s=_LOOKAHEAD_S
            ) as running:
                yield ServedRig(file, world, dict(zip(world.pmus, running.urls, strict=True)), folder)
        except ServeError as error:
            raise InputError(str(error)) from None
