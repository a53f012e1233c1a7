import os
import signal

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from rsmatmul.field.kernels import dispatch
from rsmatmul.field.kernels.conversion import NumpyConverter, current_converter

from tests.support import process_state
from tests.support.harness import ROOT

# A shell starts background jobs with Ctrl-C ignored, and the processes under test would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)

# The scripts that tests run in other processes import the tests' own modules.
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))

_COMMON = {"deadline": None, "database": None, "suppress_health_check": list(HealthCheck)}
settings.register_profile("quick", max_examples=60, derandomize=True, **_COMMON)
settings.register_profile("thorough", max_examples=2000, **_COMMON)
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "quick"))


@pytest.fixture
def rng():
    return np.random.default_rng(2017)


@pytest.fixture(params=list(dispatch.available()))
def kernel(request, monkeypatch):
    """Run the test once on every kernel that this machine has."""
    monkeypatch.setenv(dispatch.VARIABLE, request.param)
    dispatch.current.cache_clear()
    assert dispatch.current().name == request.param, "the kernel failed its own test"
    assert isinstance(current_converter(), NumpyConverter) == (request.param == "blas"), "so did its conversion"
    yield dispatch.current()
    dispatch.current.cache_clear()


@pytest.fixture(scope="session")
def modes_library(tmp_path_factory):
    """Give the path of a small C library that sets and reads the floating-point environment."""
    return process_state.compile_library(tmp_path_factory.mktemp("modes") / "libmodes.so", process_state.MODES_SOURCE)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    report = yield
    if (
        report.skipped
        and os.environ.get("CI")
        and (item.get_closest_marker("cluster") or item.get_closest_marker("heavy"))
    ):
        report.outcome = "failed"
        report.longrepr = f"tests of back ends and of PyTorch may not be skipped in CI: {report.longrepr}"
    return report


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        for back_end in ("dask", "remote"):
            if item.get_closest_marker("cluster") and back_end in item.nodeid:
                item.add_marker(back_end)


def pytest_addoption(parser):
    parser.addoption("--gpu", action="store_true", help="run tests/gpu on a real GPU, and not on the emulated one")


def pytest_configure(config):
    config.addinivalue_line("markers", "dask: needs a Dask cluster; every `cluster` test with dask in its id gets this")
    config.addinivalue_line("markers", "remote: likewise for remote workers")
    config.addinivalue_line("markers", "exhaustive: long, and only of arithmetic; most legs of CI do not repeat it")
    config.addinivalue_line("markers", "cluster: needs MPI, Dask or remote workers; skipping it is a failure in CI")
    config.addinivalue_line(
        "markers", "heavy: needs PyTorch, or several GB; `make test` leaves it out, as it does those of a cluster"
    )
