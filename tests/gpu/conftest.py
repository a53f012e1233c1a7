"""These tests run on the emulator in `emulator/`, or with --gpu on a real card."""

import gc
import json
import os
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

from rsmatmul.field.kernels.cuda import cuda_kernel
from rsmatmul.field.kernels.devices import Device

EMULATOR = Path(__file__).with_name("emulator")

collect_ignore = [] if find_spec("cupy") else ["test_real_cupy.py"]


class Emulator:
    """This sets the state of the emulated cards, for this process and for those that it starts."""

    def __init__(self, folder):
        self.folder = folder
        self.set()

    def set(self, **settings):
        (self.folder / "draft").write_text(json.dumps(settings))
        (self.folder / "draft").replace(self.folder / "settings.json")

    @property
    def cupy(self):
        return sys.modules["cupy"]

    def cards_by_process(self):
        """Return the (process id, card) of every use."""
        return sorted(tuple(map(int, path.name.split("-")[1::2])) for path in self.folder.glob("process-*"))

    def reset(self):
        self.set()
        cuda_kernel._kernel_of_process.cache_clear()
        gc.collect()
        for path in self.folder.glob("process-*"):
            path.unlink()


@pytest.fixture(scope="module")
def gpu(request, tmp_path_factory):
    """Make `device="cuda"` work. Give the emulator, or None for a real card."""
    if request.config.getoption("--gpu"):
        yield None
        return
    emulator = Emulator(tmp_path_factory.mktemp("gpu"))
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("EMULATED_GPU", str(emulator.folder))
        patch.setenv("PYTHONPATH", str(EMULATOR), prepend=os.pathsep)
        patch.syspath_prepend(EMULATOR)
        patch.delitem(sys.modules, "cupy", raising=False)
        __import__("cupy")
        yield emulator
        emulator.reset()
        del sys.modules["cupy"]


@pytest.fixture
def emulator(gpu):
    """Give the emulator with cards that nobody has used, for what a real one cannot be made to do or to tell."""
    if gpu is None:
        pytest.skip("needs the emulator")
    gpu.reset()
    yield gpu
    gpu.reset()


@pytest.fixture
def card_kernel(gpu):
    return Device("cuda").kernel()
