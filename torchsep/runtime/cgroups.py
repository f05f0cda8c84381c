"""The limits that Linux's control groups set on a container or a job, in either version."""

import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

OWN, ROOT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def _groups(controller: str) -> Iterator[Path]:
    """Yield the folder of this process's group, and those of the groups that hold it."""
    for line in OWN.read_text().splitlines() if OWN.exists() else ():
        _, names, path = line.split(":", 2)
        if not names or controller in names.split(","):
            own = Path(path.lstrip("/"))
            yield from (ROOT / names / folder for folder in (own, *own.parents))


def _words(group: Path, *names: str) -> list[str]:
    files = (group / name for name in names)
    return [word for file in files if file.exists() for word in file.read_text().split()]


def cores_allowed() -> float:
    least = math.inf
    for group in _groups("cpu"):
        with suppress(OSError, ValueError):  # it sets no limit
            quota, period = map(
                int, _words(group, "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
            )
            least = min(least, math.ceil(quota / period) if quota > 0 else math.inf)
    return least


def bytes_left() -> float:
    """Cached files count as free, since they make way."""
    least = math.inf
    for group in _groups("memory"):
        with suppress(OSError, ValueError):  # it sets no limit
            (most,) = map(int, _words(group, "memory.max", "memory.limit_in_bytes"))
            held = _words(group, "memory.stat")
            least = min(
                least, most - int(held[held.index("anon" if "anon" in held else "total_rss") + 1])
            )
    return max(0, least)
