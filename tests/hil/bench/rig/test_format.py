"""What a release has read, every later one reads; and the manual is true to the format."""

import math
import re
import tomllib
from pathlib import Path
from typing import get_args

import pytest
from pydantic import BaseModel

from hil.bench.rig import load_rig
from hil.bench.rig.model import RigFile
from hil.instruments.catalogue import MODELS
from hil.parsing.builtin import data_dir

RELEASED = sorted((Path(__file__).parent / "released").glob("*.toml"))
DOCS = Path(__file__).parents[4] / "docs"


def models_in(annotation):
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
        for field in annotation.model_fields.values():
            yield from models_in(field.annotation)
    for inner in get_args(annotation):
        yield from models_in(inner)


def keys_set_in(value):
    if isinstance(value, BaseModel):
        for key in value.model_fields_set:
            yield type(value), key
            yield from keys_set_in(getattr(value, key))
    elif isinstance(value, tuple | dict):
        for inner in value.values() if isinstance(value, dict) else value:
            yield from keys_set_in(inner)


EVERY_KEY = {(model, key) for model in models_in(RigFile) for key in model.model_fields}


@pytest.mark.parametrize("path", RELEASED, ids=lambda path: path.stem)
def test_a_released_file_is_read_as_written(path):
    text = path.read_text(encoding="utf-8")
    # These two are read under their present names.
    text = text.replace("gain_error_percent", "ratio_error_percent").replace("processing_ms", "delay_ms")
    written = tomllib.loads(text)
    assert load_rig(path).model_dump(mode="json", exclude_unset=True) == written


def test_the_released_files_use_every_key():
    # A new key goes into a new file.
    assert {key for path in RELEASED for key in keys_set_in(load_rig(path))} == EVERY_KEY


def test_the_manual_names_every_key_and_driver():
    pages = ("rigs.md", "drivers.md")
    text = "".join((DOCS / page).read_text(encoding="utf-8") for page in pages)
    quoted = {word for span in re.findall("`([^`\n]+)`", text) for word in re.findall(r"[\w-]+", span)}
    ours = {key for model, key in EVERY_KEY if model.__module__.startswith("hil.")}
    assert (ours | set(MODELS)) - quoted == set()


@pytest.mark.parametrize("key", ["magnitude_percent", "phase_deg", "time_us"])
def test_the_wiring_guides_budget_adds_up_to_the_example_rig(key):
    text = (DOCS / "wiring.md").read_text(encoding="utf-8")
    table = text[text.index(f"| `{key}` |") :].split("\n\n")[0].splitlines()[2:]
    *terms, combined, expanded = [[cell.strip() for cell in row.split("|")[2:5]] for row in table]
    standard = [float(bound.lstrip("±")) / {"2": 2, "√3": math.sqrt(3)}[by] for bound, by, _ in terms]
    shown = [float(row[2]) for row in (*terms, combined, expanded)]
    assert shown == pytest.approx([*standard, math.hypot(*standard), 2 * math.hypot(*standard)], rel=0.005)
    declared = getattr(load_rig(data_dir("rigs") / "example-generators.toml").uncertainty, key)
    assert shown[-1] <= declared <= 1.05 * shown[-1]
