"""Compare voices by their mean cepstra and their pitches, and split a cluster that holds two.

Nothing is learnt from other talkers: cepstra are whitened by how the recording's own frames vary
within a phrase. All tensors are on the CPU.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize, one_hot

from torchsep.diarization import thresholds
from torchsep.diarization.segments import LENGTH, Segments, smoothed
from torchsep.dsp import voice

LOUD = 0.8  # of the mean loudness, for a frame that is not voiced to count
PHRASE, N_ITERATIONS = 7, 6  # segments that are judged together, and rounds of a split
STRANGERS, FREEDOM = 0.3, 4  # the variance among speakers' cepstra; Student's degrees of freedom
OWN_PITCHES = 0.03  # the squared Hellinger distance between two long samples of one voice


class Voices(NamedTuple):
    """Sums over the frames of each segment, or of each group of them."""

    sizes: Tensor  # (row, block): segments
    counts: Tensor  # (row, 1): frames
    cepstra: Tensor  # (row, order)
    voiced: Tensor  # (row, 1): frames
    pitches: Tensor  # (row, pitch): a smooth histogram

    @classmethod
    def of(cls, segments: Segments, clusters: Tensor) -> "Voices":
        logs, is_loud = voice.loud_log_frames(segments.frames.flatten(0, 1).T, LOUD)
        is_voiced = segments.pitches.isfinite()
        weights = (is_loud.view(-1, LENGTH) | is_voiced).float()[..., None]
        cepstra = (logs @ voice.cosine_basis(logs)).unflatten(0, (-1, LENGTH))
        counts, sums = weights.sum(1), (cepstra * weights).sum(1)

        order = clusters.argsort(stable=True)
        phrases = _phrase_means(sums[order], counts[order])[order.argsort(), None]
        residues = ((cepstra - phrases) * weights).flatten(0, 1)
        covariance = residues.T @ residues / counts.sum().clamp_min(1)
        covariance.diagonal().add_(0.01 * covariance.diagonal().mean() + 1e-6)
        white = torch.linalg.inv(torch.linalg.cholesky(covariance))

        pitches = voice.pitch_histograms(segments.pitches)
        sizes, voiced = one_hot(segments.blocks).float(), is_voiced.sum(1, True).float()
        return cls(sizes, counts, sums @ white.T, voiced, pitches.nansum(1))

    def only(self, rows: Tensor) -> "Voices":
        return Voices(*(values[rows] for values in self))

    def joined(self, members: Tensor) -> "Voices":
        """Sum them by memberships (group, row)."""
        return Voices(*(members.float() @ values for values in self))

    def log_odds(self) -> Tensor:
        """Weigh each (row, other) as one voice against two."""
        model, means = thresholds.SPEAKERS, self.cepstra / self.counts.clamp_min(0.1)
        distances = (means[:, None] - means).square().mean(-1)
        chance = model.frame_variance * self._scarcity(self.counts)
        one, two = (_student(distances, chance + own) for own in (model.own_variance, STRANGERS))

        roots = normalize((self.pitches + 0.3).sqrt(), dim=1)
        usual = 2 * self._scarcity(self.voiced) + OWN_PITCHES
        surprise = ((1 - roots @ roots.T).clamp_min(0) / usual + 0.3).log()
        return model.timbre * (one - two) - model.pitch * surprise

    def _scarcity(self, counts: Tensor) -> Tensor:
        """Add up one over the frames of each (row, other), in the block that has most."""
        share = self.sizes.amax(1, True).clamp_min(1) / self.sizes.sum(1, True).clamp_min(1)
        scarcity = 1 / (share * counts.clamp_min(0.1))
        return scarcity + scarcity.T


def _student(distances: Tensor, variance: Tensor) -> Tensor:
    """Give the log likelihood of squared distances under Student's t, but for a constant."""
    return -((FREEDOM + 1) * (FREEDOM + distances / variance).log() + variance.log()) / 2


def _phrase_means(sums: Tensor, counts: Tensor) -> Tensor:
    """Average the frames around each of (segment, any)."""
    return (smoothed(sums.T, PHRASE) / (smoothed(counts.T, PHRASE) + 1e-3)).T


def split_by_voice(voices: Voices, rows: Tensor) -> Iterator[Tensor]:
    """Halve a cluster's segments by 2-means, for as long as the halves are clearly two voices."""
    own, model = voices.only(rows), thresholds.SPEAKERS
    centred = own.cepstra - own.counts * own.cepstra.sum(0) / own.counts.sum().clamp_min(1)
    phrases = _phrase_means(centred, own.counts + 1)
    is_second = phrases @ torch.linalg.eigh(phrases.T @ phrases).eigenvectors[:, -1] > 0
    for _ in range(N_ITERATIONS):
        halves = own.joined(torch.stack([~is_second, is_second]))
        first, second = halves.cepstra / halves.counts.clamp_min(1)
        leanings = (own.cepstra - own.counts * (first + second) / 2) @ (second - first)
        is_second = smoothed(smoothed(leanings[None], PHRASE), 3)[0] > 0

    # One voice that varies is spread evenly, and two leave a gap between them.
    gap, halves = (second - first).square().sum(), own.joined(torch.stack([~is_second, is_second]))
    errors = _phrase_means(leanings[:, None], own.counts)[:, 0] - gap * (is_second.float() - 0.5)
    is_bimodal = gap.square() * own.counts.sum() > model.bimodal * errors.square() @ own.counts
    are_proven = halves.sizes.amax(1).min() >= model.proven
    if is_bimodal and are_proven and halves.log_odds()[0, 1] <= -model.two_voices:
        yield from split_by_voice(voices, rows[~is_second])
        yield from split_by_voice(voices, rows[is_second])
    else:
        yield rows
