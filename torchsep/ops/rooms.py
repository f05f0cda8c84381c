"""Impulse responses of a box-shaped room, by the image-source method of Allen and Berkley."""

import torch
from torch import Tensor

SPEED_OF_SOUND = 343.0
UPSAMPLING = 8  # so that delays are finer than a sample


def responses(
    size: Tensor, sources: Tensor, microphones: Tensor, decay: float, sample_rate: int
) -> Tensor:
    """Simulate (source, microphone, tap), for places (any, 3) in metres and a `decay` (RT60)."""
    n_taps, walls = round(decay * sample_rate), 2 * (size.prod() / size).sum()
    reflection = (-0.5 * 0.161 * size.prod() / (walls * decay)).exp()  # Eyring's formula
    reaches = (decay * SPEED_OF_SOUND / size).ceil().long().tolist()
    cells = torch.cartesian_prod(*(torch.arange(-reach, reach + 1) for reach in reaches))
    gains = (-reflection) ** cells.abs().sum(-1)  # the signs keep an offset from building up
    rows = []
    for source in sources:
        images = cells * size + torch.where(cells % 2 == 0, source, size - source)
        distances = (images - microphones[:, None]).norm(dim=-1)
        places = (distances * (UPSAMPLING * sample_rate / SPEED_OF_SOUND)).round().long()
        fine = torch.zeros(len(microphones), UPSAMPLING * n_taps + 1)
        fine.scatter_add_(1, places.clamp_max(UPSAMPLING * n_taps), gains / distances)
        rows.append(torch.fft.irfft(torch.fft.rfft(fine[:, :-1]), n_taps))
    return torch.stack(rows)


def heard(dry: Tensor, taps: Tensor) -> Tensor:
    """Convolve dry sources (source, time) into images (source, microphone, time)."""
    size = 1 << (dry.shape[-1] + taps.shape[-1]).bit_length()
    spectra = torch.fft.rfft(dry[:, None], size) * torch.fft.rfft(taps, size)
    return torch.fft.irfft(spectra, size)[..., : dry.shape[-1]]
