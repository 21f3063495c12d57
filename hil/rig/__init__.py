"""A bench described by a rig file: its instruments, wiring, timing and PMUs."""

from hil.rig.bench import describe_rig, open_rig
from hil.rig.check import check_rig
from hil.rig.file import load_rig

__all__ = ["check_rig", "describe_rig", "load_rig", "open_rig"]
