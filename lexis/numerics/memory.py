"""How much memory there is, so that hopeless work is refused before it starts."""

import ctypes
import os
import re
import sys
from contextlib import suppress
from pathlib import Path

from lexis.errors import LexisError

_UNITS = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12}
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available_memory() -> int:
    """Bytes that this process can hope to use."""
    if sys.platform == "win32":
        # MEMORYSTATUSEX: its own size in the first word, free physical memory in the third.
        status = (ctypes.c_ulonglong * 8)(64)
        ctypes.windll.kernel32.GlobalMemoryStatusEx(status)
        return int(status[2])
    bounds = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    with suppress(OSError):
        if found := re.search(r"MemAvailable:\s+(\d+)", Path("/proc/meminfo").read_text()):
            bounds.append(int(found[1]) * 1024)
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            bounds.append(int(Path(path).read_text()))
    return min(bounds)


def parse_bytes(size: float | str) -> float:
    """A number of bytes, from a number or from text such as '500 MB'."""
    found = re.fullmatch(r"(\d+\.?\d*(?:e\+?\d+)?)\s*([kmgt]?)b?", str(size).strip().lower())
    if not found:
        raise LexisError(f"memory is {size!r}; give a number of bytes, or text such as '2 GB'.")
    return float(found[1]) * _UNITS[found[2]]


def format_bytes(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:,.3g} MB"
