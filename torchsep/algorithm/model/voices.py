"""Trained speakers: fitting their bases and voiceprints, and recognising them in images."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from torchsep.algorithm.model.bases import extract, fresh_factors, random_bases
from torchsep.algorithm.observation import Recording
from torchsep.ops import voiceprint
from torchsep.ops.assignment import best_assignment
from torchsep.ops.stft import Grid

# A voice is named if its score passes the first, or if it leads the other speakers' mean by the
# second: a room that colours a voice lowers all of its scores together.
LEAST_SCORE = 0.31
LEAST_LEAD = 0.185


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
        """The bases at another grid's frequencies. Above their own range they continue flat."""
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
        frames, loud = voiceprint.loud_log_frames(voiceprint.mel_powers(images, sample_rate))
        scores = voiceprint.similarity(frames, loud, self.prints)
        if self.all_present:
            return Naming(best_assignment(scores), scores)
        n_sources, n_speakers = scores.shape[1:]
        merit = scores - LEAST_SCORE
        if n_speakers > 2:
            others = (scores.sum(-1, keepdim=True) - scores) / (n_speakers - 1)
            merit = torch.maximum(merit, scores - others - LEAST_LEAD)
        # Being unknown is worth zero, and any number of sources may be.
        picks = best_assignment(torch.nn.functional.pad(merit, (0, n_sources)))
        return Naming(picks.masked_fill(picks >= n_speakers, -1), scores)


def train_bases(
    speech: Tensor, grid: Grid, n_bases: int, beta: float, n_iterations: int, seed: int
) -> Tensor:
    """eq:training1 and eq:training2 on speech (time,). The columns (freq, basis) sum to one."""
    observation = Recording(speech[None, None], None, grid.sample_rate).on(grid)
    powers = (observation.power + observation.floor).unsqueeze(2)
    factors = fresh_factors(
        observation, powers, random_bases(observation, powers, n_bases, seed), seed
    )
    bases = extract(observation, powers, factors, n_iterations, beta).bases[0, 0]
    return bases / bases.sum(0)


def train_print(speech: Tensor, sample_rate: int) -> Tensor:
    mels = voiceprint.reverberated(voiceprint.mel_powers(speech[None], sample_rate))
    frames, loud = voiceprint.loud_log_frames(mels)
    frames = frames[loud] if loud.any() else frames
    return frames[torch.linspace(0, len(frames) - 1, voiceprint.N_FRAMES).long()]
