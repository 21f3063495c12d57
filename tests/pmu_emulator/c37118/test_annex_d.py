"""The standard's example frames."""

import numpy as np
import pytest

from pmu_emulator.c37118 import CommandCode, decode, encode


@pytest.fixture
def vector(shared_data):
    return lambda name: bytes.fromhex((shared_data / "vectors" / f"{name}.hex").read_text())


@pytest.mark.parametrize("name", ["cmd_message", "config_message", "config_message_multi", "data_message"])
def test_reencodes_byte_for_byte(vector, name):
    (stored,) = decode(vector("config_message"))
    (frame,) = decode(vector(name), stored)
    assert encode(frame) == vector(name)


@pytest.mark.parametrize("copies", [1, 3])
def test_values(vector, copies):
    configuration, block = decode(vector("config_message") + vector("data_message") * copies)
    assert (configuration.idcode, configuration.rate, configuration.pmus[0].station) == (
        7734,
        30,
        "Station A",
    )
    assert [channel.kind for channel in configuration.pmus[0].phasors] == ["voltage"] * 3 + ["current"]
    (data,) = block.pmus
    assert abs(data.phasors[-1, 0]) == pytest.approx(133_987, abs=1)
    assert np.angle(data.phasors[-1], deg=True) == pytest.approx([0, -120, 120, 0], abs=0.01)
    assert data.frequency_hz.tolist() == [62.5] * copies
    assert data.analogs.tolist() == [[100, 1000, 10_000]] * copies


def test_command_and_second_pmu(vector):
    assert decode(vector("cmd_message"))[0].code == CommandCode.START
    assert len(decode(vector("config_message_multi"))[0].pmus) == 2
