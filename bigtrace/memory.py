"""Memory budgets. A budget bounds the resident size of the whole process."""

import re
from numbers import Integral
from pathlib import Path

import psutil

from bigtrace.errors import InputError

# The rest is left to the page cache, which serves the store, and to other programs.
DEFAULT_SHARE = 0.6

_CGROUP_ROOT = Path("/sys/fs/cgroup")
_OWN_CGROUP = Path("/proc/self/cgroup")
_SIZE = re.compile(r"(\d{1,20}(?:\.\d*)?|\.\d+)\s*(?:([kmgt])(i?))?b?")


def parse_memory(memory: str | int | None) -> int:
    """Return a budget in bytes. "2GB" is 2·10⁹ and "2GiB" is 2³¹; None follows the machine."""
    if memory is None:
        return resident() + int(DEFAULT_SHARE * _available())
    size = 0
    if isinstance(memory, str) and (match := _SIZE.fullmatch(memory.strip().lower())):
        number, prefix, binary = match.groups()
        power = "kmgt".index(prefix) + 1 if prefix else 0
        size = int(float(number) * (1024 if binary else 1000) ** power)
    elif isinstance(memory, Integral) and not isinstance(memory, bool):
        size = int(memory)
    if size <= 0:
        raise InputError(f"memory must be a positive size such as 2GB or 500MB, not {memory!r}")
    return size


def resident() -> int:
    """The bytes that this process holds now, mapped pages included."""
    return int(psutil.Process().memory_info().rss)


def format_bytes(size: float) -> str:
    """Write a size to three digits, in a form that `parse_memory` reads."""
    for unit in ("B", "kB", "MB", "GB"):
        if size < 999.5:
            return f"{size:.3g}{unit}"
        size /= 1000
    return f"{size:.3g}TB"


def _available() -> int:
    """What this process could still take, on the machine and within its container's limit."""
    room = [limit - resident() for limit in _cgroup_limits()]
    return max(0, min([int(psutil.virtual_memory().available), *room]))


def _cgroup_limits() -> list[int]:
    """The limits of our control group and its ancestors, in either version of cgroups."""
    try:
        lines = _OWN_CGROUP.read_text().splitlines()
    except OSError:
        return []
    files = []
    for line in lines:
        _, controllers, group = line.split(":", 2)
        own = Path(group.lstrip("/"))
        for folder in (own, *own.parents):
            if not controllers:
                files.append(_CGROUP_ROOT / folder / "memory.max")
            elif "memory" in controllers.split(","):
                files.append(_CGROUP_ROOT / "memory" / folder / "memory.limit_in_bytes")
    limits = []
    for file in files:
        try:
            limits.append(int(file.read_text()))
        except (OSError, ValueError):  # Absent, or "max".
            continue
    return limits
