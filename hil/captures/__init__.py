"""Packet captures and raw frame files, as timed chunks of each stream's bytes."""

from hil.captures.flows import Chunk, Flow
from hil.captures.reader import capture_kind, read_capture
from hil.captures.writer import PcapWriter

__all__ = ["Chunk", "Flow", "PcapWriter", "capture_kind", "read_capture"]
