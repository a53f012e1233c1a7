"""Find the limits on this process's memory: the machine's, its control groups', Slurm's and `ulimit`'s.

Every file is read afresh, since a limit can be changed and a process can be moved to another group.
"""

import itertools
import os
import re
import sys
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path, PurePosixPath
from typing import NamedTuple

PROC = Path("/proc")


class MemoryLimit(NamedTuple):
    """A limit allows some bytes, of which some are taken. Caches do not count as taken, since the system drops them."""

    allowed: int
    taken: int


def memory_limits() -> list[MemoryLimit]:
    return [_machine(), *_control_groups(), *_slurm(), *_resource_limits()]


def _text(folder: Path, name: str) -> str:
    try:
        with open(f"{folder}/{name}", "rb", buffering=0) as file:
            return os.fsdecode(file.read())
    except OSError:
        return ""


def _number(folder: Path, name: str) -> int | None:
    text = _text(folder, name).strip()
    return int(text) if text.isdecimal() else None  # A group without a limit says "max".


def _table(folder: Path, name: str, *keys: str) -> dict[str, int]:
    lines = re.findall(rf"^({'|'.join(keys)}):?[ \t]+(\d+)( kB)?$", _text(folder, name), re.MULTILINE)
    return {key: int(count) * (1024 if unit else 1) for key, count, unit in lines}


def _machine() -> MemoryLimit:
    import psutil

    memory = psutil.virtual_memory()
    return MemoryLimit(memory.total, memory.total - memory.available)


def _slurm() -> Iterator[MemoryLimit]:
    """Yield the memory that the job asked for on this node. Slurm may kill a job for which it sets no control group."""

    def count(name: str) -> int:
        value = os.environ.get(f"SLURM_{name}", "")
        return int(value) if value.isdecimal() else 0

    # A job that another job submitted inherits that one's variables beside its own, so the largest counts.
    cpus, gpus = count("CPUS_ON_NODE") or count("CPUS_PER_TASK") or 1, count("GPUS_ON_NODE") or 1
    mebibytes = max(count("MEM_PER_NODE"), count("MEM_PER_CPU") * cpus, count("MEM_PER_GPU") * gpus)
    if mebibytes and os.environ.get("SLURM_MEM_PER_NODE") != "0":  # 0 asks for all of the node's memory
        yield MemoryLimit(mebibytes << 20, sum(_table(PROC, "self/status", "RssAnon", "RssShmem").values()))


def _resource_limits() -> Iterator[MemoryLimit]:
    if sys.platform == "win32":
        return
    import resource

    for kind, usage in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        if (allowed := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            yield MemoryLimit(allowed, _table(PROC, "self/status", usage).get(usage, 0))


def _control_groups() -> Iterator[MemoryLimit]:
    groups, mounts = _text(PROC, "self/cgroup"), _text(PROC, "self/mountinfo")
    for folder in _group_folders(groups, mounts, "cgroup2", controller=""):
        # Above memory.high a process is not killed, but slowed to a crawl.
        allowed = [_number(folder, "memory.max"), _number(folder, "memory.high")]
        if allowed != [None, None]:
            caches = _table(folder, "memory.stat", "active_file", "inactive_file", "slab_reclaimable")
            yield _group_limit(allowed, _number(folder, "memory.current"), sum(caches.values()))
    for folder in _group_folders(groups, mounts, "cgroup", controller="memory"):
        facts = _table(folder, "memory.stat", "hierarchical_memory_limit", "total_active_file", "total_inactive_file")
        # The hierarchical limit also counts the groups above a container's own, which it cannot see.
        allowed = [_number(folder, "memory.limit_in_bytes"), facts.pop("hierarchical_memory_limit", None)]
        if allowed != [None, None]:
            yield _group_limit(allowed, _number(folder, "memory.usage_in_bytes"), sum(facts.values()))


def _group_limit(allowed: list[int | None], usage: int | None, cache: int) -> MemoryLimit:
    least = min(count for count in allowed if count is not None)
    return MemoryLimit(least, max((usage or 0) - cache, 0))


@lru_cache(maxsize=2)
def _group_folders(groups: str, mounts: str, file_system: str, controller: str) -> list[Path]:
    """Return the folders of this process's group and of all above it. Version 2 has no name for its controller.

    `groups` and `mounts` are the texts of the process's files cgroup and mountinfo.
    """
    listed = re.findall(r"^\d+:([^:\n]*):(.*)$", groups, re.MULTILINE)
    own = [PurePosixPath(group) for controllers, group in listed if controller in controllers.split(",")]
    folders = []
    for group, (root, mount_point) in itertools.product(own[:1], _mounts(mounts, file_system, controller)):
        # A container may mount its own group as the top, and still be told the group's full name.
        inner = group.relative_to(root) if group.is_relative_to(root) else PurePosixPath()
        folders += [mount_point / level for level in (inner, *inner.parents)]
    return folders


def _mounts(mounts: str, file_system: str, controller: str) -> Iterator[tuple[str, Path]]:
    """Yield each group that is mounted, with its mount point. The format is in proc_pid_mountinfo(5)."""
    pattern = rf"^\S+ \S+ \S+ (\S+) (\S+) .* - {file_system} \S+ (\S+)$"
    for root, mount_point, options in re.findall(pattern, mounts, re.MULTILINE):
        if not controller or controller in options.split(","):
            yield _unescaped(root), Path(_unescaped(mount_point))


def _unescaped(path: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda escape: chr(int(escape[1], 8)), path)
