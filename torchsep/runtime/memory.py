"""How much memory a device has left, and what running out of it looks like."""

import psutil
import torch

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
        return int(psutil.virtual_memory().available)
    if not (device in _last_free and torch.cuda.is_current_stream_capturing()):
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        _last_free[device] = torch.cuda.mem_get_info(device)[0] + cached
    return _last_free[device]


def is_out_of_memory(error: BaseException) -> bool:
    known = isinstance(error, MemoryError | torch.OutOfMemoryError)
    return known or any(phrase in str(error).lower() for phrase in _OUT_OF_MEMORY)


def release(device: torch.device) -> None:
    """Give cached blocks and FFT plans back, since cuFFT allocates outside torch's cache."""
    if device.type == "cuda":
        torch.backends.cuda.cufft_plan_cache[device].clear()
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
        budget = min(4e8, free_memory(device) / 32)
    count = max(1, int(budget // floats_per_row))
    # A CPU's threads share a batch of products by whole matrices.
    return count - count % torch.get_num_threads() or count
