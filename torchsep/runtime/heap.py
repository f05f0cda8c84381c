"""Let a program that owns its process, such as the command line, reuse the memory that it frees.

glibc maps every allocation past 32 MiB afresh, and unmaps it when it is freed. Faulting those
pages in again for each temporary costs several times the arithmetic.
"""

import ctypes
import functools
import mmap
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

# Parameters of mallopt(3).
_TRIM_THRESHOLD, _MMAP_THRESHOLD, _MMAP_MAX = -1, -3, -4
_KEEP_EVERYTHING = {_MMAP_MAX: 0, _TRIM_THRESHOLD: -1}
# glibc cannot report its thresholds; these are where it moves them once large blocks are freed.
_USUAL = {_MMAP_MAX: 65536, _MMAP_THRESHOLD: 32 * 2**20, _TRIM_THRESHOLD: 64 * 2**20}
_HUGE_REGION = 2**32  # of address space; a page counts as memory only once it is used


@functools.cache
def free_one_large_block() -> None:
    """Allocate 30 MiB and free them untouched, once.

    Unless it is told otherwise, glibc keeps twice as much free memory as the largest block that it
    has seen freed. Work in small pieces frees no large one, so its heap would shrink and be
    faulted in again at every step.
    """
    np.empty(30 * 2**20, np.uint8)


def is_adjustable() -> bool:
    """Say whether the allocator is glibc's, and the user has not tuned, replaced or limited it.

    Under a limit such as `ulimit -v`, memory that is kept or reserved is missed elsewhere.
    """
    if platform.libc_ver()[0] != "glibc":
        return False
    import resource

    for limit in (resource.RLIMIT_AS, resource.RLIMIT_DATA):
        if resource.getrlimit(limit)[0] != resource.RLIM_INFINITY:
            return False
    names = ("TRIM_THRESHOLD", "MMAP_THRESHOLD", "MMAP_MAX", "TOP_PAD")
    tuned = any(f"MALLOC_{name}_" in os.environ for name in names)
    tuned |= "glibc.malloc" in os.environ.get("GLIBC_TUNABLES", "")
    tuned |= "malloc" in os.environ.get("LD_PRELOAD", "")
    return not tuned


@contextmanager
def keeping_freed_memory() -> Iterator[None]:
    """Keep freed memory with the process, so that large temporaries need no new pages.

    It changes the allocator of the whole process, and only that of glibc.

    Returns:
        A context manager. At its end the memory goes back to the system.
    """
    if not is_adjustable():
        yield
        return
    libc = ctypes.CDLL(None)
    try:
        for parameter, value in _KEEP_EVERYTHING.items():
            libc.mallopt(parameter, value)
        _ask_for_huge_pages(libc)
        yield
    finally:
        for parameter, value in _USUAL.items():
            libc.mallopt(parameter, value)
        libc.malloc_trim(0)


def _ask_for_huge_pages(libc: ctypes.CDLL) -> None:
    """Grow the heap ahead of need and advise it, so that even the first touches are cheap."""
    # Not an aligned allocation: its offcut could stay behind and stop the heap from shrinking.
    libc.malloc.restype = ctypes.c_void_p
    if address := libc.malloc(ctypes.c_size_t(_HUGE_REGION)):
        page = ctypes.c_void_p(address - address % mmap.PAGESIZE)
        libc.madvise(page, ctypes.c_size_t(_HUGE_REGION), mmap.MADV_HUGEPAGE)
        libc.free(ctypes.c_void_p(address))
