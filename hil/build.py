"""Which build of pmu-hil this is."""

import hashlib
from functools import cache
from importlib.metadata import version
from pathlib import Path

_PACKAGES = ("estimator", "hil", "pmu_emulator")
_DATA = ("fixtures", "rigs")
_SHIPPED = {".py", ".j2", ".js", ".css", ".html", ".toml", ".dss"}  # and no cache or editor's backup


@cache
def software() -> str:
    """Such as "pmu-hil 0.3.0+1f0c9a7e52"."""
    return f"pmu-hil {version('pmu-hil')}+{source_digest(Path(__file__).resolve().parents[1])}"


def source_digest(root: Path) -> str:
    """Of the code and data under `root`, so it is the same from a wheel, a git URL or a checkout."""
    data = root / "pmu_hil_data" if (root / "pmu_hil_data").is_dir() else root
    files = {
        path.relative_to(parent).as_posix(): path
        for parent, folders in ((root, _PACKAGES), (data, _DATA))
        for folder in folders
        for path in (parent / folder).rglob("*")
        if path.suffix in _SHIPPED and path.is_file()
    }
    digest = hashlib.sha256()
    for name, path in sorted(files.items()):
        digest.update(b"\0".join((name.encode(), path.read_bytes().replace(b"\r\n", b"\n"), b"")))
    return digest.hexdigest()[:10]
