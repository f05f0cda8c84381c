"""Trained speakers: fitting their bases and voiceprints, and recognising them in images."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from torchsep.algorithm.model.bases import Target, extract, fresh_factors, random_bases
from torchsep.algorithm.observation import Recording
from torchsep.dsp import voice
from torchsep.dsp.linalg import best_assignment
from torchsep.dsp.stft import Grid


@dataclass(frozen=True)
class NamingLimits:
    """When a voice gets a library's name, in cosine similarity. Tuned on the `rooms` scenes.

    Passing either is enough: a room that colours a voice lowers all of its scores together.
    """

    score: float = 0.31
    lead: float = 0.185  # over the mean of the other speakers' scores


NAMING = NamingLimits()


@dataclass
class Naming:
    picks: Tensor  # (batch, source): a speaker's index, none twice; -1 for an unknown voice
    scores: Tensor  # (batch, source, speaker)


@dataclass
class Voices:
    bases: Tensor  # (speaker, freq, basis)
    prints: Tensor  # (speaker, frame, band)
    grid: Grid
    all_present: bool  # the speakers were named by the caller, one for each source

    def bases_on(self, grid: Grid) -> Tensor:
        """Interpolate the bases at another grid's frequencies. Above their range they stay flat."""
        rows, ratio = self.bases.mT, grid.bin_width / self.grid.bin_width
        if (reach := round(ratio / 2)) > 0:
            rows = avg_pool1d(rows, 2 * reach + 1, 1, reach, count_include_pad=False)
        last = rows.shape[-1] - 1
        position = torch.arange(grid.n_bins, dtype=rows.dtype, device=rows.device) * ratio
        below = position.floor().clamp_max(last - 1)
        moved = torch.lerp(rows[..., below.long()], rows[..., below.long() + 1], position - below)
        top = rows[..., -last // 8 :].mean(-1, keepdim=True)
        moved = torch.where(position <= last, moved, top).clamp_min(0)
        return (moved + 1e-8 * moved.detach().amax(-1, keepdim=True)).mT.contiguous()

    @torch.no_grad()
    def identify(self, images: Tensor, sample_rate: int) -> Naming:
        frames, loud = voice.loud_log_frames(voice.mel_powers(images, sample_rate))
        scores = voice.similarity(frames, loud, self.prints)
        if self.all_present:
            return Naming(best_assignment(scores), scores)
        n_sources, n_speakers = scores.shape[1:]
        merit = scores - NAMING.score
        if n_speakers > 2:
            others = (scores.sum(-1, keepdim=True) - scores) / (n_speakers - 1)
            merit = torch.maximum(merit, scores - others - NAMING.lead)
        # Being unknown is worth zero, and any number of sources may be.
        picks = best_assignment(torch.nn.functional.pad(merit, (0, n_sources)))
        return Naming(picks.masked_fill(picks >= n_speakers, -1), scores)


def train_bases(
    speech: Tensor, grid: Grid, n_bases: int, beta: float, n_iterations: int, seed: int
) -> Tensor:
    """Train bases on speech (time,), by eq. 28 and eq. 29.

    The columns of the result (freq, basis) sum to one.
    """
    observation = Recording(speech[None, None], None, grid.sample_rate).on(grid)
    powers = (observation.power + observation.floor).unsqueeze(2)
    target = Target(observation, powers, seed)
    factors = fresh_factors(target, random_bases(target, n_bases))
    bases = extract(target, factors, n_iterations, beta).bases[0, 0]
    return bases / bases.sum(0)


def train_print(speech: Tensor, sample_rate: int) -> Tensor:
    mels = voice.reverberated(voice.mel_powers(speech[None], sample_rate))
    frames, loud = voice.loud_log_frames(mels)
    frames = frames[loud] if loud.any() else frames
    return frames[torch.linspace(0, len(frames) - 1, voice.N_FRAMES).long()]
