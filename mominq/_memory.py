"""How much more memory this process may take."""

import os
import sys
from contextlib import suppress
from pathlib import Path

if sys.platform != "win32":
    import resource

_CGROUPS = (("memory.max", "memory.stat"), ("memory/memory.limit_in_bytes", "memory/memory.stat"))


def free_bytes() -> float:
    """Return the least that the machine, the container and the process's own limit leave; inf if unknown."""
    room = [float("inf")]
    if sys.platform == "win32":
        return room[0]
    with suppress(OSError, ValueError):
        room.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(OSError, ValueError, KeyError):
        machine = _table("/proc/meminfo")
        room.append(1024 * (machine["MemAvailable:"] + machine["SwapFree:"]))
    for limit, usage in _CGROUPS:
        with suppress(OSError, ValueError):  # no such container, or one whose limit is "max"
            # Cached files count as used, but would be given up.
            used = _table(f"/sys/fs/cgroup/{usage}")
            room.append(int(Path("/sys/fs/cgroup", limit).read_text()) - used.get("anon", used.get("rss", 0)))
    if (cap := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        room.append(cap)
        with suppress(OSError, KeyError):
            room.append(cap - 1024 * _table("/proc/self/status")["VmSize:"])
    return min(room)


def _table(path: str) -> dict[str, int]:
    rows = (line.split() for line in Path(path).read_text(errors="replace").splitlines())
    return {row[0]: int(row[1]) for row in rows if len(row) > 1 and row[1].isdigit()}
