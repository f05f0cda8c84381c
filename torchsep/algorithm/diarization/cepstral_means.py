"""Embed a sample of a voice as its mean cepstrum, and say how far such embeddings stray.

They are whitened by how the frames vary within the samples at hand, so that no other voices are
built in. Variances are for each whitened dimension.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsep.algorithm.diarization.voices import Voice

SHRINKAGE = 0.1  # of the frames' covariance, towards its mean diagonal


@dataclass(frozen=True)
class Variances:
    """Measured on the tuning seeds of docs/diarization.md."""

    of_frames: float = 2.3  # of a mean of n frames, times n; neighbouring frames are alike
    of_segments: float = 0.04  # among one speaker's segments in one place, however long
    of_places: float = 0.06  # among one speaker's places
    of_neighbours: float = 0.15  # among speakers in one place
    of_strangers: float = 0.27  # among speakers in different places


VARIANCES = Variances()


def embedded(samples: Sequence[Voice]) -> tuple[Tensor, Tensor]:
    """Give the embeddings (sample, dimension), and the count of each one's frames."""
    means = torch.stack([sample.cepstra.mean(0) for sample in samples])
    residues = [sample.cepstra - mean for sample, mean in zip(samples, means, strict=True)]
    counts = torch.tensor([float(len(some)) for some in residues])
    covariance = (every := torch.cat(residues)).T @ every / len(every)
    even = (covariance.diagonal().mean() + 1e-9) * torch.eye(len(covariance))
    root = torch.linalg.cholesky(covariance.lerp(even, SHRINKAGE))
    return torch.linalg.solve_triangular(root, means.T, upper=False).T, counts


def log_likelihood_ratios(samples: Sequence[Voice]) -> Tensor:
    """Weigh (sample, other) as two speakers against one, in different places, for a dimension."""
    means, counts = embedded(samples)
    distances = (means[:, None] - means).square().mean(-1)
    chance = VARIANCES.of_frames * (1 / counts + 1 / counts[:, None])
    one, two = (chance + 2 * each for each in (VARIANCES.of_places, VARIANCES.of_strangers))
    return (distances * (1 / one - 1 / two) + (one / two).log()) / 2
