"""A bench described by a rig file: its instruments, wiring, timing and PMUs."""

from hil.bench.rig.bench import describe_rig, has_time_switch, open_rig, open_stations
from hil.bench.rig.file import RigLike, load_rig

__all__ = ["RigLike", "describe_rig", "has_time_switch", "load_rig", "open_rig", "open_stations"]
