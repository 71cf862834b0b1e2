import gc
import os
import tempfile

import pytest

from hil.cli.heap import keep_freed_memory
from tests.support import write_rig

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Trials make many small arrays and few cycles, so these two save a good part of the suite's time.
keep_freed_memory()
gc.set_threshold(50_000, 20, 20)


@pytest.fixture(scope="session", autouse=True)
def private_cache_and_locks(tmp_path_factory):
    os.environ["TMPDIR"] = tempfile.tempdir = str(tmp_path_factory.mktemp("temporary"))
    run = tmp_path_factory.getbasetemp()
    # The workers share one cache, so that each rig's sets are chosen once.
    run = run.parent if "PYTEST_XDIST_WORKER" in os.environ else run
    os.environ["HIL_CACHE_DIR"] = str(run / "cache")


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def rig(tmp_path):
    """The mock 7x7 with receiver 0 fixed on the centre."""
    return write_rig(tmp_path)


@pytest.fixture
def libiio():
    from drivers.adi.link import load_pyadi
    from drivers.support.errors import HardwareError
    from tests.support import skip_unless_ci

    try:
        load_pyadi()
    except HardwareError as error:
        skip_unless_ci(str(error))


@pytest.fixture
def cli(capfd):
    """Run the command in this process."""
    from hil.cli.main import main
    from tests.support import Ran

    def run(*arguments):
        capfd.readouterr()
        with pytest.raises(SystemExit) as stopped:
            main([str(argument) for argument in arguments])
        return Ran(stopped.value.code or 0, *capfd.readouterr())

    return run
