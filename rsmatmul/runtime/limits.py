"""This module finds the limits on this process's memory: the machine's, its control groups', Slurm's and `ulimit`'s.

Nothing is cached, since a limit can be changed and a process can be moved to another group.
"""

from __future__ import annotations

import ctypes
import os
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

PROC = Path("/proc")


class MemoryLimit(NamedTuple):
    """A limit allows some bytes, of which some are taken. Caches do not count as taken, since the system drops them."""

    allowed: int
    taken: int


def memory_limits() -> list[MemoryLimit]:
    """Return every limit on memory that can be found."""
    return [*_machine(), *_control_groups(), *_slurm(), *_resource_limits()]


def _text(path: Path) -> str:
    """Return a file's text, which is empty if there is no such file here."""
    try:
        return os.fsdecode(path.read_bytes())
    except OSError:
        return ""


def _number(path: Path) -> int | None:
    text = _text(path).strip()
    return int(text) if text.isdecimal() else None  # A group without a limit says "max".


def _table(path: Path) -> dict[str, int]:
    """Parse a file of lines such as `MemTotal: 16 kB` or `active_file 4096` into bytes by name."""
    lines = re.findall(r"^(\w+):?[ \t]+(\d+)( kB)?$", _text(path), re.MULTILINE)
    return {name: int(count) * (1024 if unit else 1) for name, count, unit in lines}


def _machine() -> Iterator[MemoryLimit]:
    facts = _table(PROC / "meminfo")
    if "MemAvailable" in facts:
        yield MemoryLimit(facts["MemTotal"], facts["MemTotal"] - facts["MemAvailable"])
        return
    if hasattr(ctypes, "windll"):
        yield from _on_windows(ctypes.windll.kernel32)
        return
    with suppress(AttributeError, ValueError, OSError):
        yield MemoryLimit(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), 0)


class _MemoryStatus(ctypes.Structure):
    """This structure is Windows's MEMORYSTATUSEX."""

    _fields_ = (
        ("length", ctypes.c_uint32),
        ("load", ctypes.c_uint32),
        ("physical", ctypes.c_uint64),
        ("free_physical", ctypes.c_uint64),
        ("others", ctypes.c_uint64 * 5),
    )


def _on_windows(kernel32: Any) -> Iterator[MemoryLimit]:
    status = _MemoryStatus(length=ctypes.sizeof(_MemoryStatus))
    if kernel32.GlobalMemoryStatusEx(ctypes.byref(status)):
        yield MemoryLimit(status.physical, status.physical - status.free_physical)


def _slurm() -> Iterator[MemoryLimit]:
    """Yield the memory that the job asked for on this node. Slurm may kill a job for which it sets no control group."""

    def count(name: str) -> int:
        value = os.environ.get(f"SLURM_{name}", "")
        return int(value) if value.isdecimal() else 0

    for mebibytes in (
        count("MEM_PER_NODE"),
        count("MEM_PER_CPU") * (count("CPUS_ON_NODE") or count("CPUS_PER_TASK") or 1),
        count("MEM_PER_GPU") * (count("GPUS_ON_NODE") or 1),
    ):
        if mebibytes:  # 0 asks for all of the node's memory
            status = _table(PROC / "self/status")
            yield MemoryLimit(mebibytes << 20, status.get("RssAnon", 0) + status.get("RssShmem", 0))


def _resource_limits() -> Iterator[MemoryLimit]:
    if sys.platform == "win32":
        return
    import resource

    for kind, usage in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        allowed, _ = resource.getrlimit(kind)
        if allowed != resource.RLIM_INFINITY:
            yield MemoryLimit(allowed, _table(PROC / "self/status").get(usage, 0))


def _control_groups() -> Iterator[MemoryLimit]:
    for folder in _group_folders("cgroup2", controller=""):
        # Above memory.high a process is not killed, but slowed to a crawl.
        allowed = [_number(folder / "memory.max"), _number(folder / "memory.high")]
        if allowed != [None, None]:
            facts = _table(folder / "memory.stat")
            cache = sum(facts.get(kind, 0) for kind in ("active_file", "inactive_file", "slab_reclaimable"))
            yield _group_limit(allowed, _number(folder / "memory.current"), cache)
    for folder in _group_folders("cgroup", controller="memory"):
        facts = _table(folder / "memory.stat")
        # The hierarchical limit also counts the groups above a container's own, which it cannot see.
        allowed = [_number(folder / "memory.limit_in_bytes"), facts.get("hierarchical_memory_limit")]
        if allowed != [None, None]:
            cache = facts.get("total_active_file", 0) + facts.get("total_inactive_file", 0)
            yield _group_limit(allowed, _number(folder / "memory.usage_in_bytes"), cache)


def _group_limit(allowed: list[int | None], usage: int | None, cache: int) -> MemoryLimit:
    least = min(count for count in allowed if count is not None)
    return MemoryLimit(least, max((usage or 0) - cache, 0))


def _group_folders(file_system: str, controller: str) -> Iterator[Path]:
    """Yield the folders of this process's group and of all above it. Version 2 has no name for its controller."""
    group = _own_group(controller)
    if group is None:
        return
    for root, mount_point in _mounts(file_system, controller):
        # A container may mount its own group as the top, and still be told the group's full name.
        inner = group.relative_to(root) if group.is_relative_to(root) else PurePosixPath()
        for level in (inner, *inner.parents):
            yield mount_point / level


def _own_group(controller: str) -> PurePosixPath | None:
    for controllers, group in re.findall(r"^\d+:([^:\n]*):(.*)$", _text(PROC / "self/cgroup"), re.MULTILINE):
        if controller in controllers.split(","):
            return PurePosixPath(group)
    return None


def _mounts(file_system: str, controller: str) -> Iterator[tuple[str, Path]]:
    """Yield each group that is mounted, with its mount point. The format is in proc_pid_mountinfo(5)."""
    pattern = rf"^\S+ \S+ \S+ (\S+) (\S+) .* - {file_system} \S+ (\S+)$"
    for root, mount_point, options in re.findall(pattern, _text(PROC / "self/mountinfo"), re.MULTILINE):
        if not controller or controller in options.split(","):
            yield _unescaped(root), Path(_unescaped(mount_point))


def _unescaped(path: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda escape: chr(int(escape[1], 8)), path)
