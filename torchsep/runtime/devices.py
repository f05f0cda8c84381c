"""Find devices."""

import warnings

import torch


def _why_unusable(name: str) -> str | None:
    """Try a device out. NVML may list a GPU that the runtime cannot open."""
    try:
        torch.zeros(1, device=name).cpu()
    except (RuntimeError, AssertionError, torch.cuda.DeferredCudaCallError) as error:
        return str(error).strip().partition("\n")[0]
    return None


def _listed() -> list[str]:
    names = ["cpu", *(f"cuda:{index}" for index in range(torch.cuda.device_count()))]
    return names + ["mps"] * torch.backends.mps.is_available()


def present_devices() -> list[torch.device]:
    return [torch.device(name) for name in _listed() if _why_unusable(name) is None]


def choose_device(name: str | None, local_rank: int = 0) -> torch.device:
    """Choose the device named, or CUDA if it works. Plain "cuda" means this rank's own GPU."""
    chosen = name or ("cuda" if torch.cuda.is_available() or torch.cuda.device_count() else "cpu")
    if chosen == "cuda":
        chosen = f"cuda:{local_rank % max(1, torch.cuda.device_count())}"
    if name and chosen not in _listed():
        raise ValueError(
            f"device {name!r} is not available; this machine has {', '.join(_listed())}"
        )
    if (cause := _why_unusable(chosen)) is None:
        return torch.device(chosen)
    # In exclusive mode, a GPU that another job holds cannot be opened.
    for other in _listed() if name in (None, "cuda") else ():
        if other.startswith("cuda") and _why_unusable(other) is None:
            return torch.device(other)
    if name:
        raise ValueError(f"device {name!r} cannot be opened: {cause}")
    warnings.warn(f"{chosen} cannot be opened, so the CPU is used: {cause}", stacklevel=2)
    return torch.device("cpu")
