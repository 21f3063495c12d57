"""Where sources disagree or models differ, a virtual instrument can be asked for the other behaviour."""

from dataclasses import dataclass
from typing import Literal

Quirk = Literal[
    # Any instrument
    "slowest",  # the longer of the measured times, which a Siglent always takes
    "two-newlines",  # replies end in two line feeds
    "three-field-identity",  # a short reply to *IDN?, as from a Chroma 6490 or 61500
    "no-opc",  # no reply to *OPC?, likewise
    # Generators
    "amplitude-spans-dac",  # Keysight: the amplitude spans the DAC's range, and not the samples' own
    "amplitude-spans-data",  # the other makes: the reverse
    "burst-in-any-order",  # Siglent: a burst can be switched in TrueArb mode
    "infinite-keeps-trigger",  # Siglent: TIME,INF leaves the trigger source alone
    "no-current-clock",  # DG1000Z: it lacks :ROSC:SOUR:CURR?
    "sync-yields",  # DG1000Z: the sync output does not block the pulse
    "pulse-stops-burst",  # Rigol: the next pulse ends an infinite burst
    # Ametek
    "left-in-acdc",  # the panel left 100 V of direct voltage
    "ac-only",  # it lacks MODE
    "no-mode-query",  # it lacks MODE? and FUNC?
]


@dataclass(frozen=True)
class Delays:
    """How long an instrument is busy."""

    write_s: float = 0.0
    query_s: float = 0.0
    relay_s: float = 0.0  # to switch an output on
    upload_s: float = 0.0
    upload_byte_s: float = 0.0


# The two ends of what was measured on a Siglent SDG2042X (github.com/pjaako/siglent-sdg-openhtf).
# No figures were found for the other makes.
FASTEST = Delays(0.004, 0.002, 0.08, 0.07, 0.2e-6)
SLOWEST = Delays(0.010, 0.008, 0.26, 0.11, 0.225e-6)
