import gc
import os
from pathlib import Path

# Workers already fill the cores; threaded BLAS on top of them only contends.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Where this is set, each of the many child processes would compile the project and pytest's plugins anew.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)

import pytest
from hypothesis import settings
from typer.testing import CliRunner

from tests.requirements import ON_WINE, unavailable

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

# With the default of 700 new objects, the collector keeps searching the libraries' objects, which all stay.
gc.set_threshold(50_000)

if ON_WINE:  # whose CopyFile2 ends the process; without it, shutil copies by itself
    import _winapi

    vars(_winapi).pop("CopyFile2", None)


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_auto_num_workers():
    """One more than the cores, since many tests wait for a socket or a child process."""
    return (os.cpu_count() or 1) + 1


@pytest.fixture(scope="session")
def shared_data():
    """Real captures and recordings. Their licences keep them out of the repository."""
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        unavailable(f"the real data is not at {folder}", "PMU_HIL_REQUIRE_DATA")
    return folder


@pytest.fixture(scope="session")
def cli():
    """Runs `pmu-hil` in this process; the outcome has exit_code, stdout and stderr."""
    from hil.cli.main import app

    def invoke(*arguments):
        words = [str(argument) for argument in arguments]
        return CliRunner().invoke(app, words, catch_exceptions=False, env={"COLUMNS": "160"})

    return invoke
