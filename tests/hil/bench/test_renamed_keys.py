"""The waveform-level PMU takes the phasor-level PMU's keys, and still reads its old ones."""

import pytest

import hil
from hil.bench.rig.description import facts_of
from hil.bench.rig.file import find_rig, load_rig
from hil.parsing.toml import parse_model
from pmu_emulator.phasor_level.settings import PhasorLevelSettings
from pmu_emulator.waveform_level.settings import WaveformLevelSettings

each_key = pytest.mark.parametrize(
    ("old", "new"), [("gain_error_percent", "ratio_error_percent"), ("processing_ms", "delay_ms")]
)


@each_key
def test_both_pmus_take_the_key_and_the_old_one_means_the_same(old, new):
    for model, key in (PhasorLevelSettings, new), (WaveformLevelSettings, new), (WaveformLevelSettings, old):
        assert getattr(parse_model({key: 7}, model, "pmu"), new) == 7


@each_key
def test_giving_both_is_refused(old, new):
    with pytest.raises(hil.InputError, match=f"{old} is the old name of {new}"):
        parse_model({old: 7, new: 7}, WaveformLevelSettings, "pmu")


@each_key
def test_an_error_names_the_key_that_was_written(old, new):
    for key in old, new:
        with pytest.raises(hil.InputError, match=key):
            parse_model({key: -99}, WaveformLevelSettings, "pmu")


def test_a_campaign_stored_with_an_old_key_resumes_on_the_same_device_alone(tmp_path):
    plan = {"rate": 10, "tests": "voltage", "quick": True, "out": tmp_path}
    hil.qualify(**plan, pmu={"ratio_error_percent": 1.2})
    path = tmp_path / "campaign.json"
    stored = path.read_text().replace("ratio_error_percent", "gain_error_percent")
    assert "gain_error_percent = 1.2" in stored
    path.write_text(stored)
    assert hil.qualify(**plan, pmu={"ratio_error_percent": 1.2}).verdict == hil.Verdict.FAIL
    with pytest.raises(hil.InputError, match="device"):
        hil.qualify(**plan, pmu={"ratio_error_percent": 0.2})


@pytest.mark.parametrize(
    "keys", ["gain_error_percent = 0.2\nprocessing_ms = 4", "ratio_error_percent = 0.2\ndelay_ms = 4"]
)
def test_a_virtual_rig_keeps_the_digest_that_stored_campaigns_hold(tmp_path, keys):
    path = tmp_path / "rig.toml"
    path.write_text(f"{find_rig('virtual').read_text()}\n[virtual.pmu.DUT]\n{keys}\n")
    # As written before the keys were renamed.
    assert "63ca94b5d5cb" in facts_of(load_rig(path), {})["Instruments"]
