"""Finds the grid that a user names."""

import copy
import gc
import inspect
import random
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from difflib import get_close_matches
from functools import lru_cache
from pathlib import Path
from typing import Any

from hil.errors import InputError
from hil.grids.feeders import feeder_files, feeder_net
from hil.grids.from_pandapower import grid_from
from hil.grids.grid import Grid
from hil.grids.matpower import read_matpower
from hil.grids.opendss.process import read_opendss
from hil.grids.pandapower_json import read_json
from hil.grids.psse import read_raw
from hil.grids.quiet import quietly

MAX_FILE_BYTES = 200_000_000

_ENDINGS = (".json", ".m", ".mat", ".toml", ".dss", ".raw")


def load_grid(spec: str | Path | Any, *, nominal_hz: float | None = None, folder: Path | None = None) -> Grid:
    """Load a network with its loads.

    Args:
        spec: A built-in grid's name, a pandapower network (name, JSON file or object), a MATPOWER case, an
            OpenDSS script, a PSS/E RAW file or a feeder file.
        nominal_hz: Replaces the grid's own frequency. Impedances stay as they are.
        folder: Where a relative path starts from.

    Returns:
        The grid.

    Raises:
        InputError: The name is unknown, or the file cannot be read or modelled.
    """
    if nominal_hz is not None and not 0 < nominal_hz < float("inf"):
        raise InputError(f"the nominal frequency must be above zero, not {nominal_hz}")
    with quietly(), _without_collection():
        if not isinstance(spec, str | Path):
            grid = _from_object(spec)
        elif Path(spec).suffix.lower() in _ENDINGS:
            grid = _from_file((folder or Path()) / Path(spec).expanduser(), nominal_hz)
        else:
            grid = _from_name(str(spec).strip())
    return grid if nominal_hz in (None, grid.nominal_hz) else replace(grid, nominal_hz=float(nominal_hz or 0))


@contextmanager
def _without_collection() -> Iterator[None]:
    """Importing pandapower makes many objects that stay. The search for garbage takes a third of its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _from_object(net: Any) -> Grid:
    from pandapower import pandapowerNet

    if not isinstance(net, pandapowerNet):
        raise InputError(f"a grid is a name, a path or a pandapower network, not a {type(net).__name__}")
    return grid_from(copy.deepcopy(net), net.name or "(unnamed)")


def _from_file(path: Path, nominal_hz: float | None) -> Grid:
    if not path.is_file():
        raise InputError(f"{path}: no such grid file")
    if path.stat().st_size > MAX_FILE_BYTES:
        raise InputError(f"{path}: a grid file may hold {MAX_FILE_BYTES // 10**6} MB at most")
    ending = path.suffix.lower()
    if ending == ".dss":
        return read_opendss(path, str(path))
    if ending == ".raw":
        return read_raw(path)
    if ending in (".m", ".mat"):
        return read_matpower(path, nominal_hz)
    return grid_from(read_json(path) if ending == ".json" else feeder_net(path), str(path))


@lru_cache(maxsize=8)
def _from_name(name: str) -> Grid:
    key, built_in = name.lower().replace("-", "_"), feeder_files()
    if key in built_in:
        path = built_in[key]
        return read_opendss(path, key) if path.suffix == ".dss" else grid_from(feeder_net(path), key)
    if Path(name).suffix and Path(name).is_file():
        raise InputError(f"{name}: a grid file ends in {', '.join(_ENDINGS)}; see pandapower.to_json")
    makers = _pandapower_networks()
    if key in makers:
        return grid_from(_made_repeatably(makers[key]), name)
    close = get_close_matches(key, [*built_in, *makers], n=1)
    raise InputError(
        f"unknown grid {name!r}; "
        + (f"did you mean {close[0]!r}? " if close else "")
        + f"{'U' if close else 'u'}se {', '.join(built_in)}, a pandapower network's name, "
        f"or a file that ends in {', '.join(_ENDINGS)}"
    )


def _pandapower_networks() -> dict[str, Callable[[], Any]]:
    """Each under its function's name, and without "create" and "network": cigre_mv."""
    import pandapower.networks

    makers: dict[str, Callable[[], Any]] = {}
    for name, maker in inspect.getmembers(pandapower.networks, inspect.isfunction):
        if maker.__module__.startswith("pandapower.networks") and _needs_no_argument(maker):
            short = name.lower().removeprefix("create_").replace("_network", "")
            makers[name.lower()] = makers[short] = maker
    return makers


def _needs_no_argument(function: Callable[..., Any]) -> bool:
    try:
        inspect.signature(function).bind()
    except TypeError:
        return False
    return True


def _made_repeatably(maker: Callable[[], Any]) -> Any:
    """The Kerber networks pick their cables at random, and a name must always mean one grid."""
    state = random.getstate()
    random.seed(0)
    try:
        return maker()
    finally:
        random.setstate(state)
