"""The limits that containers and batch systems set through Linux's control groups, of version 1 or 2.

A limit may stand on the process's own group or on any above it, and all processes below that group share it. No
library serves here: psutil knows no groups, and loky reads the CPU quota of the root group alone.
"""

import math
import re
from functools import cache
from pathlib import Path

MEMBERSHIP = Path("/proc/self/cgroup")
HIERARCHY = Path("/sys/fs/cgroup")


def _read(path: str | Path) -> str:
    """The text of a file of the system's, which is empty if the system has no such file."""
    try:
        return Path(path).read_text(errors="replace")
    except OSError:
        return ""


@cache
def cpu_quota() -> float:
    """The number of cores whose time this process may use, rounded up."""
    quotas = [math.inf]
    for group in _groups("cpu"):
        words = _read(group / "cpu.max").split()
        words = words or [_read(group / f"cpu.cfs_{part}_us").strip() for part in ("quota", "period")]
        if all(word.isdigit() for word in words):  # No limit is written as "max", or as -1.
            quotas.append(math.ceil(int(words[0]) / int(words[1])))
    return min(quotas)


def free_memory(own: int) -> float:
    """Bytes that the groups have left. Cached files count as free, since the system drops them before it kills.

    `own` is this process's memory, which stands in where a group does not tell its usage.
    """
    free = [math.inf]
    for group in _groups("memory"):
        limit = _number(group / "memory.max", group / "memory.limit_in_bytes")
        if limit is not None:
            usage = _number(group / "memory.current", group / "memory.usage_in_bytes") or 0
            free.append(limit - max(own, usage - _cached_files(group)))
    return min(free)


def _groups(controller: str) -> list[Path]:
    """The folders of the process's group and of those above it. Version 2 names no controller."""
    folders = []
    for controllers, group in re.findall(r"^\d+:([^:]*):/(.*)$", _read(MEMBERSHIP), re.MULTILINE):
        if not controllers or controller in controllers.split(","):
            mount = HIERARCHY / controller if controllers else HIERARCHY
            folders += [mount / level for level in (Path(group), *Path(group).parents)]
    return folders


def _number(*paths: Path) -> int | None:
    texts = (_read(path).strip() for path in paths)
    return next((int(text) for text in texts if text.isdigit()), None)


def _cached_files(group: Path) -> int:
    """In version 1, only the figures named "total" include the groups below."""
    figures = dict(re.findall(r"(\w+) (\d+)", _read(group / "memory.stat")))
    return sum(int(figures.get(f"total_{name}", figures.get(name, 0))) for name in ("active_file", "inactive_file"))
