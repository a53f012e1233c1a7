"""Every limit on the process's memory is found. The control groups are folders in the layout of the kernel's."""

import os
from types import SimpleNamespace

import psutil
import pytest

from rsmatmul.runtime import limits
from rsmatmul.runtime.memory import free_memory, usable_memory

from tests.support.process_state import python

TEBIBYTE = 1 << 40


@pytest.fixture
def system(tmp_path, monkeypatch):
    """Imitate a machine with 4 TiB, of which 3 are free, and give a function that writes more of its files."""

    def write(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(str(text).replace("TOP", str(tmp_path)) + "\n")

    monkeypatch.setattr(limits, "PROC", tmp_path / "proc")
    monkeypatch.setattr(limits, "_resource_limits", list)
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=4 * TEBIBYTE, available=3 * TEBIBYTE))
    return write


def test_a_large_machine_is_not_capped(system):
    assert (usable_memory(), free_memory()) == (4 * TEBIBYTE, 3 * TEBIBYTE)


def test_nested_groups_of_version_2(system):
    system(
        {
            "proc/self/cgroup": "0::/slurm/job/step",
            "proc/self/mountinfo": r"30 20 0:26 / TOP/the\040groups rw shared:4 - cgroup2 cgroup2 rw,nsdelegate",
            "the groups/slurm/job/step/memory.max": "max",
            "the groups/slurm/job/memory.max": 1000,
            "the groups/slurm/job/memory.current": 700,
            "the groups/slurm/job/memory.stat": "anon 100\nfile 600\nshmem 100\ninactive_file 300\nactive_file 200",
            "the groups/slurm/other/memory.max": 1,
        }
    )
    assert (usable_memory(), free_memory()) == (1000, 800)
    system({"the groups/slurm/memory.max": 5000, "the groups/slurm/memory.current": 4900})  # other jobs fill it
    assert (usable_memory(), free_memory()) == (1000, 100)
    system({"the groups/slurm/job/step/memory.high": 500, "the groups/slurm/job/step/memory.current": 600})
    assert (usable_memory(), free_memory()) == (500, 0)


def test_reclaimable_kernel_caches_are_not_taken(system):
    system(
        {
            "proc/self/cgroup": "0::/",
            "proc/self/mountinfo": "30 20 0:26 / TOP/groups rw shared:4 - cgroup2 cgroup2 rw",
            "groups/memory.max": 1000,
            "groups/memory.current": 900,
            "groups/memory.stat": "anon 100\nslab_reclaimable 700\nslab_unreclaimable 100\nslab 800",
        }
    )
    assert free_memory() == 800


@pytest.mark.parametrize(
    ("variables", "mebibytes"),
    [
        ({"MEM_PER_NODE": "600"}, 600),
        ({"MEM_PER_CPU": "100", "CPUS_ON_NODE": "8", "CPUS_PER_TASK": "2"}, 800),
        ({"MEM_PER_CPU": "100"}, 100),
        ({"MEM_PER_NODE": "100", "MEM_PER_CPU": "4096", "CPUS_ON_NODE": "2"}, 8192),
        ({"MEM_PER_NODE": "900", "MEM_PER_GPU": "100"}, 900),
        ({"MEM_PER_NODE": "0", "MEM_PER_CPU": "100"}, 4 << 20),
        ({"MEM_PER_GPU": "100", "GPUS_ON_NODE": "2"}, 200),
        ({"MEM_PER_NODE": "0"}, 4 << 20),
        ({"MEM_PER_NODE": "much"}, 4 << 20),
    ],
)
def test_what_a_slurm_job_asked_for(system, monkeypatch, variables, mebibytes):
    system({"proc/self/status": "RssAnon:\t 1024 kB\nRssFile:\t 9999 kB"})
    for name, value in variables.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert (usable_memory(), free_memory()) == (mebibytes << 20, min((mebibytes - 1) << 20, 3 * TEBIBYTE))


@pytest.mark.parametrize(("root", "folder"), [("/", "memory/docker/one/inner"), ("/docker/one", "memory/inner")])
def test_nested_groups_of_version_1(system, root, folder):
    mounts = [
        "31 20 0:27 / TOP/cpu rw - cgroup cgroup rw,cpu",
        f"32 20 0:28 {root} TOP/memory rw - cgroup none rw,memory",
    ]
    system(
        {
            "proc/self/cgroup": "5:cpu,cpuacct:/\n4:memory:/docker/one/inner\n0::/",
            "proc/self/mountinfo": "\n".join(mounts),
            "cpu/memory.limit_in_bytes": 1,
            "memory/memory.limit_in_bytes": 9223372036854771712,
            f"{folder}/memory.limit_in_bytes": 1000,
            f"{folder}/memory.usage_in_bytes": 700,
            f"{folder}/memory.stat": "inactive_file 1\ntotal_inactive_file 300\ntotal_active_file 200",
        }
    )
    assert (usable_memory(), free_memory()) == (1000, 800)
    system({"memory/memory.stat": "hierarchical_memory_limit 900"})
    assert usable_memory() == 900


@pytest.mark.skipif(not os.path.exists("/proc/self/status"), reason="needs Linux")
@pytest.mark.parametrize("kind", ["RLIMIT_AS", "RLIMIT_DATA"])
def test_under_ulimit_the_free_memory_is_what_can_be_allocated(kind):
    code = f"""
import resource, numpy as np
from rsmatmul.runtime.memory import free_memory, usable_memory
resource.setrlimit(resource.{kind}, (1 << 29, resource.getrlimit(resource.{kind})[1]))
print(usable_memory())
for excess in (-4 << 20, 4 << 20):
    try:
        np.empty(free_memory() + excess, np.uint8)
        print("fits")
    except MemoryError:
        print("fails")
"""
    output = python(code, env=os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"})
    assert output.split() == [str(1 << 29), "fits", "fails"]
