"""Change a waveform's rate. torchaudio is optional, since pip would replace torch to suit it."""

import numpy as np
import torch
from torch import Tensor


def resampled(waveform: Tensor, sample_rate: int, wanted_rate: int) -> Tensor:
    """Resample float32 (channel, time), by torchaudio if it imports and by FFmpeg otherwise."""
    if sample_rate == wanted_rate or not waveform.numel():
        return waveform
    try:
        from torchaudio.functional import resample
    except (ImportError, OSError, RuntimeError):  # absent, or built for another torch
        return torch.stack([_by_ffmpeg(row, sample_rate, wanted_rate) for row in waveform])
    result: Tensor = resample(waveform, sample_rate, wanted_rate)
    return result


def _by_ffmpeg(row: Tensor, sample_rate: int, wanted_rate: int) -> Tensor:
    import av

    # The silence pushes the last samples through the filter.
    samples = np.pad(row.numpy(), (0, sample_rate // 10))[None]
    frame = av.AudioFrame.from_ndarray(samples, "fltp", "mono")
    frame.sample_rate = sample_rate
    frames = av.AudioResampler("fltp", "mono", wanted_rate).resample(frame)
    joined = np.concatenate([piece.to_ndarray()[0] for piece in frames])
    return torch.from_numpy(joined[: -(-len(row) * wanted_rate // sample_rate)])
