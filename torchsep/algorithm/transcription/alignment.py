"""Time a recogniser's tokens by where its decoder attends."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

SMOOTHING = 9  # frames of 20 ms


def aligned(attention: Tensor) -> list[int]:
    """Give each token of (head, token, frame) a frame, in order, where most attention is paid."""
    # A frame that every token attends to says nothing about any, and a lone peak says little.
    centred = attention - attention.mean(1, keepdim=True)
    standard = centred / (centred.square().mean(1, keepdim=True).sqrt() + 1e-9)
    scores = avg_pool1d(standard.mean(0), SMOOTHING, 1, SMOOTHING // 2)
    best, sources = torch.zeros(scores.shape[1]), []
    for row in scores.cpu().float():
        best, source = (best + row).cummax(0)
        sources.append(source)
    frames = [scores.shape[1] - 1]
    for source in reversed(sources):
        frames.append(int(source[frames[-1]]))
    return frames[:0:-1]
