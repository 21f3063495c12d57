"""Configurations and measurements for tests, and frames built by hand, apart from the codec."""

import struct
from binascii import crc_hqx
from itertools import product

import numpy as np

from pmu_emulator.c37118 import (
    AnalogChannel,
    Configuration,
    DataBlock,
    DataFormat,
    Decoder,
    DigitalWord,
    PhasorChannel,
    PmuConfig,
    PmuData,
)

START_S = 1_700_000_000
FORMATS = [DataFormat(*bits) for bits in product((False, True), repeat=4)]


def pmu(station="SUB", idcode=1, data_format=FORMATS[-1], *, extras=False):
    voltages = [PhasorChannel(f"V{phase}", "voltage", 0.25) for phase in "ABC"]
    currents = [PhasorChannel(f"I{phase}", "current", 0.01) for phase in "ABC"]
    analogs = (AnalogChannel("MW", 1), AnalogChannel("TEMP", 70, -3)) if extras else ()
    digitals = (DigitalWord(tuple(f"BIT{bit}" for bit in range(16)), 0x00F0, 0x0FFF),) if extras else ()
    return PmuConfig(station, idcode, (*voltages, *currents), 60, data_format, 3, analogs, digitals)


def configuration(*pmus, idcode=7, rate=30, **options):
    return Configuration(idcode, pmus or (pmu(),), rate, **options)


def block(described, count, first=0, seed=1):
    """`count` frames from the `first` on, with values that every format can hold."""
    rng = np.random.default_rng(seed)
    time_ns = START_S * 10**9 + np.arange(first, first + count) * 10**9 // described.data_rate
    pmus = tuple(_measurements(each, count, rng) for each in described.pmus)
    return DataBlock(described, time_ns, np.zeros(count, np.uint8), pmus)


def _measurements(described, count, rng):
    shape = (count, len(described.phasors))
    magnitudes = rng.uniform(20_000, 30_000, shape) * [channel.scale for channel in described.phasors]
    analogs = rng.integers(-9999, 9999, (count, len(described.analogs))).astype(float)
    digitals = rng.integers(0, 1 << 16, (count, len(described.digitals)), np.uint16)
    return PmuData(
        np.zeros(count, np.uint16),
        magnitudes * np.exp(1j * rng.uniform(-3.14, 3.14, shape)),
        described.nominal_hz + rng.uniform(-2, 2, count),
        rng.uniform(-3, 3, count),
        analogs if described.analogs else None,
        digitals if described.digitals else None,
    )


def frame(second_byte, body, idcode=7, soc=START_S, fracsec=0):
    unsealed = struct.pack(">BBHHII", 0xAA, second_byte, len(body) + 16, idcode, soc, fracsec) + body
    return unsealed + struct.pack(">H", crc_hqx(unsealed, 0xFFFF))


def flipped(data, index, mask=0x10):
    changed = bytearray(data)
    changed[index] ^= mask
    return bytes(changed)


def events_of(pieces, stored=None):
    decoder = Decoder(stored)
    return [event for piece in pieces for event in decoder.feed(piece)] + decoder.flush()


def frame_by_frame(events):
    """The events with each data frame apart, as its bytes: what must not depend on the cutting."""
    listed = []
    for event in events:
        if isinstance(event, DataBlock):
            size = event.configuration.frame_bytes
            listed += [event.raw[at : at + size] for at in range(0, len(event.raw), size)]
        else:
            listed.append(event)
    return listed
