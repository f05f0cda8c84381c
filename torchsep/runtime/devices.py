"""Find devices."""

import torch


def present_devices() -> list[torch.device]:
    names = ["cpu", *(f"cuda:{index}" for index in range(torch.cuda.device_count()))]
    return [torch.device(name) for name in names + ["mps"] * torch.backends.mps.is_available()]


def choose_device(name: str | None, local_rank: int = 0) -> torch.device:
    """The device named, or CUDA if present. Plain "cuda" means this rank's own GPU."""
    name = name or ("cuda" if torch.cuda.is_available() else "cpu")
    if name == "cuda" and torch.cuda.is_available():
        name = f"cuda:{local_rank % torch.cuda.device_count()}"
    present = [str(device) for device in present_devices()]
    if name not in present:
        raise ValueError(f"device {name!r} is not available; this machine has {', '.join(present)}")
    return torch.device(name)
