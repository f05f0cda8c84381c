"""Recognise a recorder's mix tracks, which the other tracks predict almost exactly.

A microphone is also the mix less the others. But the sum is larger than any of its parts, so the
smallest share of it is left. Each frequency is judged alone, which allows for a delay and an
equaliser, and so is each excerpt, which allows for faders and jingles.
"""

import torch
from torch import Tensor

from torchsep.dsp.levels import power_of
from torchsep.rig.mixing import correlation_of, unpredicted

BINS = slice(8, 200, 4)  # 125 to 3100 Hz
N_EXCERPTS = 16
COPY = 1e-3  # the share of a track that its copy leaves
MIX, MIX_THROUGHOUT = 0.01, 0.2  # the share that its parts leave, in an excerpt and in all at once
SEVERAL = 10.0  # times more is left by any one of them


def covariance_of(spectrum: Tensor, scales: Tensor) -> Tensor:
    """Sum up an excerpt (track, freq, frame), whose tracks were divided by `scales` (track, 1)."""
    rows = spectrum[:, BINS].transpose(0, 1)
    scales = scales.cpu().double()
    return (rows @ rows.mH).cpu() * (scales * scales.T)


def find_mixes(covariances: Tensor) -> Tensor:
    """Mark each track that is a mix, given (excerpt, freq, track, track)."""
    diagonal = covariances.diagonal(0, -2, -1).real.mean((0, 1))
    scales = (diagonal + 1e-200).rsqrt()
    covariances = covariances * (scales * scales[:, None])
    excerpts, whole = correlation_of(covariances), correlation_of(covariances.sum(0))
    is_copy = (1 - power_of(whole).median(0).values < COPY).fill_diagonal_(True)
    is_mix, is_open = torch.zeros(len(is_copy), dtype=torch.bool), ~is_copy.tril(-1).any(1)
    while is_open.sum() > 2:
        pairs = is_open & is_open[:, None]
        left = unpredicted(excerpts * pairs).median(1).values
        alone = 1 - (power_of(excerpts) * pairs * ~is_copy).median(1).values.amax(-1)
        throughout = unpredicted(whole * pairs).median(0).values
        track = int(throughout.argmin())
        is_sum = left[:, track].median() < MIX and (alone / left)[:, track].max() > SEVERAL
        if not is_sum or throughout[track] > MIX_THROUGHOUT:
            break
        is_mix, is_open = is_mix | is_copy[track], is_open & ~is_copy[track]
    return is_mix
