"""How much memory a device has left, what running out looks like, and how freed memory is kept."""

import ctypes
import functools
import mmap
import os
import platform
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import numpy as np
import psutil
import torch

from torchsep.runtime import cgroups

Item = TypeVar("Item")
_OUT_OF_MEMORY = (
    "out of memory",  # CUDA and MPS
    "can't allocate memory",  # the CPU
    "not enough memory",  # the CPU on Windows
    "bad_alloc",
    "bad allocation",
    "alloc_failed",  # cuBLAS, cuFFT and cuSOLVER
    "cufft_internal_error",  # cuFFT, when a plan does not fit
    "invalid buffer size",  # MPS, for one tensor that is too large
    "failed to allocate",
)
_last_free: dict[torch.device, int] = {}


def free_memory(device: torch.device) -> int:
    """Count the free bytes. A graph's capture may not ask the driver, and sees its warm-up's."""
    if device.type != "cuda":
        return int(min(psutil.virtual_memory().available, cgroups.bytes_left()))
    if not (device in _last_free and torch.cuda.is_current_stream_capturing()):
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        _last_free[device] = torch.cuda.mem_get_info(device)[0] + cached
    return _last_free[device]


def is_out_of_memory(error: BaseException) -> bool:
    known = isinstance(error, MemoryError | torch.OutOfMemoryError)
    return known or any(phrase in str(error).lower() for phrase in _OUT_OF_MEMORY)


def release(device: torch.device) -> None:
    """Give cached blocks back, since cuFFT allocates outside torch's cache.

    Its plans must stay: a captured graph crashes if one that it uses has been cleared.
    """
    if device.type == "cuda":
        torch.cuda.empty_cache()
    elif device.type == "mps":
        torch.mps.empty_cache()


def rounded_up(size: int) -> int:
    """Round up to one of eight sizes in each octave, so that a corpus needs few FFT plans."""
    step = 1 << max(0, size.bit_length() - 4)
    return -(-size // step) * step


def rows_at_once(device: torch.device, floats_per_row: int) -> int:
    """Count the rows to work on together.

    A CPU wants work that stays in its cache. A GPU wants as much as is safe in its memory, with
    room for a few temporaries.
    """
    budget = 4e6 if device.type == "cpu" else 1e8
    if device.type == "cuda":
        budget = min(1e9, free_memory(device) / 32)
    count = max(1, int(budget // floats_per_row))
    # A CPU's threads share a batch of products by whole matrices.
    return count - count % torch.get_num_threads() or count


def samples_at_once(device: torch.device) -> int:
    """Count the samples, of all channels, that a batch of meetings may hold.

    Their spectra and masks then take up to a third of a GPU's free memory. A CPU gains only on
    clips so short that it would otherwise spend its time calling operators.
    """
    return min(160_000_000, free_memory(device) // 256) if device.type == "cuda" else 1_000_000


def filled(
    items: Iterable[Item], size_of: Callable[[Item], float], most: int
) -> Iterator[list[Item]]:
    """Batch items in order while they fit. Each counts as the largest, to which it is padded."""
    batch, largest = list[Item](), 0.0
    for item in items:
        if batch and max(largest, size_of(item)) * (len(batch) + 1) > most:
            yield batch
            batch, largest = [], 0.0
        batch.append(item)
        largest = max(largest, size_of(item))
        if largest * (len(batch) + 1) > most:  # so that the next is not made too soon
            yield batch
            batch, largest = [], 0.0
    if batch:
        yield batch


# Let a program that owns its process, such as the command line, reuse the memory that it frees.
#
# glibc maps every allocation past 32 MiB afresh, and unmaps it when it is freed. Faulting those
# pages in again for each temporary costs several times the arithmetic.


# Parameters of mallopt(3).
_TRIM_THRESHOLD, _MMAP_THRESHOLD, _MMAP_MAX, _ARENA_MAX = -1, -3, -4, -8
_KEEP_EVERYTHING = {_MMAP_MAX: 0, _TRIM_THRESHOLD: -1, _ARENA_MAX: 1}  # one heap for all threads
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
