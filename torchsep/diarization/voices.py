"""Sample voices by beamforming, compare them, and name them."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from weakref import WeakKeyDictionary

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d

from torchsep.dsp import beamforming, voice
from torchsep.dsp.levels import peak_of
from torchsep.dsp.stft import Grid, frames_of, irfft, transformed_frames
from torchsep.dsp.voice import PITCHES, identified, pitches_of

FEWEST_FRAMES, MOST_FRAMES = 10, 600
PITCH_WIDTH = 0.1  # octaves
NEAR = 8  # frames; closer ones may be the same sound
Distances = tuple[float, float]


@dataclass(frozen=True, eq=False)
class Voice:
    frames: Tensor  # (frame, band), log-mel
    pitches: Tensor  # (frame,), in octaves, and NaN where it is not voiced
    times: Tensor  # (frame,), in seconds

    @classmethod
    def joined(cls, samples: Sequence["Voice"]) -> "Voice":
        fields = zip(
            *((sample.frames, sample.pitches, sample.times) for sample in samples), strict=True
        )
        return cls(*map(torch.cat, fields))

    def only(self, rows: Tensor | slice) -> "Voice":
        return Voice(self.frames[rows], self.pitches[rows], self.times[rows])

    def thinned(self) -> "Voice":
        """Keep as many frames as voices are compared by."""
        return self.only(thinning(len(self.frames)))

    @cached_property
    def voiced(self) -> Tensor:
        """The pitches that there are."""
        return self.pitches[self.pitches.isfinite()]

    @cached_property
    def cepstra(self) -> Tensor:
        return voice.cepstra(self.frames)

    @cached_property
    def pitch_shares(self) -> Tensor:
        """A smooth histogram."""
        centres = torch.arange(math.log2(PITCHES[0]), math.log2(PITCHES[1]), PITCH_WIDTH / 2)
        counts = (-0.5 * ((self.voiced[:, None] - centres) / PITCH_WIDTH) ** 2).exp().sum(0)
        return counts / (counts.sum() + 1e-9)

    @cached_property
    def _compared(self) -> "WeakKeyDictionary[Voice, Distances]":
        return WeakKeyDictionary()

    def distances_to(self, other: "Voice") -> Distances:
        """Compare two voices once, since every block asks again."""
        if other not in self._compared:
            self._compared[other] = distances(self, other)
        return self._compared[other]

    def with_more(self, other: "Voice") -> "Voice":
        """Add another sample, unless this one is large enough. That keeps memory flat."""
        return self if len(self.frames) > MOST_FRAMES // 3 else Voice.joined([self, other])


def thinning(n_frames: int) -> slice:
    return slice(None, None, 2 * n_frames // MOST_FRAMES + 1)


def distances(first: Voice, second: Voice) -> Distances:
    """Compare two voices by their nearest frames, and by their pitches."""
    lesser, greater = sorted((first.cepstra, second.cepstra), key=len)
    if len(lesser) < 2:
        return 0.0, 0.0
    index = torch.arange(len(greater))
    is_near = (index[:, None] - index).abs() < min(NEAR, len(greater) // 2)
    within = (greater @ greater.T).masked_fill_(is_near, -1).amax(-1).mean()
    timbre = within - (lesser @ greater.T).amax(-1).mean()
    pitch = 1 - (first.pitch_shares * second.pitch_shares).sqrt().sum()
    return float(timbre), float(pitch.clamp_min(0).sqrt())


N_BACKGROUND = 400  # frames, of what a beamformer is to suppress
LOADING = 1e-3
CLEAR = 0.25  # of a cluster's clearest frame, for a frame to be in its voice


class Beams:
    """Beamforms (channel, time) to whoever is heard in some frames.

    Frames overlap by half, so the first is centred on the recording's sample `origin`.
    """

    def __init__(self, waveform: Tensor, grid: Grid, n_frames: int, origin: int = 0) -> None:
        waveform = waveform.float()
        self._frames = frames_of(waveform, grid, slice(0, n_frames))  # (channel, frame, sample)
        self._gain = peak_of(waveform).reciprocal()
        self._grid, self._origin = grid, origin
        self._spread = torch.arange(0, n_frames, n_frames // N_BACKGROUND + 1)

    def _spectrum(self, frames: Tensor) -> Tensor:
        """Analyse some frames, at a peak of one, to complex (freq, channel, frame)."""
        picked = self._frames[:, frames.to(self._frames.device)].mul_(self._gain)
        return transformed_frames(picked).permute(2, 0, 1).contiguous()

    @cached_property
    def _background(self) -> Tensor:
        return self._spectrum(self._spread)

    def voice(self, frames: Tensor, activity: Tensor) -> Voice:
        """Sample those frames, against what is heard while the `activity` (frame,) is low."""
        speech, grid = self._spectrum(frames), self._grid
        beam = speech[:, 0].T
        if speech.shape[1] > 1:
            is_quiet = activity[self._spread] <= 0.2 * activity.max()
            beam = _beamformed(speech, self._background, (is_quiet + 0.01).to(speech.real))
        samples = irfft(beam, grid.size)[None]
        logs, _ = voice.loud_log_frames(voice.mel_powers_of_frames(samples, grid.sample_rate))
        times = (self._origin + grid.hop * frames.cpu()) / grid.sample_rate
        return Voice(logs.cpu(), pitches_of(beam, grid), times.float())

    def voices(self, activity: Tensor) -> list[Voice]:
        """Sample each cluster of (cluster, frame), where it is loud and alone."""
        voices = []
        for own, is_clear in zip(activity, clear_frames(activity, CLEAR), strict=True):
            frames = is_clear.nonzero()[:, 0] if is_clear.any() else own.argmax()[None]
            voices.append(self.voice(frames[thinning(len(frames))], own))
        return voices


def clear_frames(activity: Tensor, least: float) -> Tensor:
    """Mark where each of (talker, frame) is loud and alone, by a share of their clearest frame."""
    clarity = activity - 2 * max_pool1d(activity.sum(0) - activity, 3, 1, 1)
    return clarity > least * clarity.amax(-1, keepdim=True).clamp_min(1e-3)


def _beamformed(speech: Tensor, background: Tensor, weights: Tensor) -> Tensor:
    """Filter complex (freq, channel, frame) to (frame, freq), at the first channel's colour."""
    target = beamforming.normalised(speech @ speech.mH)
    noise = beamforming.masked_covariance(background, weights)
    first = weights.new_zeros((), dtype=torch.long)
    beam = beamforming.mvdr(target, noise, first, LOADING)
    return (beam.mH @ speech)[:, 0].T


# Embed a sample of a voice as its mean cepstrum, and say how far such embeddings stray.
#
# They are whitened by how the frames vary within the samples at hand, so that no other voices are
# built in. Variances are for each whitened dimension.


SHRINKAGE = 0.1  # of the frames' covariance, towards its mean diagonal


@dataclass(frozen=True)
class Variances:
    """Measured on simulated conversations."""

    of_frames: float = 2.3  # of a mean of n frames, times n; neighbouring frames are alike
    of_segments: float = 0.04  # among one speaker's segments in one cluster, however long
    of_clusters: float = 0.06  # among one speaker's clusters
    of_neighbours: float = 0.15  # among speakers in one cluster
    of_strangers: float = 0.27  # among speakers in different clusters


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
    """Weigh (sample, other) as two speakers against one, in different clusters, for a dimension."""
    means, counts = embedded(samples)
    distances = (means[:, None] - means).square().mean(-1)
    chance = VARIANCES.of_frames * (1 / counts + 1 / counts[:, None])
    same, two = (chance + 2 * spread for spread in (VARIANCES.of_clusters, VARIANCES.of_strangers))
    return (distances * (1 / same - 1 / two) + (same / two).log()) / 2


@dataclass(frozen=True)
class NameLimits:
    """Tuned on simulated meetings."""

    least_score: float = -0.018  # the speaker score above which a library's name is given


NAMES = NameLimits()


def speaker_names(
    voices: Sequence[Voice | None],
    prints: Tensor | None,
    candidates: Sequence[str],
    given: Sequence[str | None] = (),
) -> list[str]:
    """Name each voice from the library, or else as is `given`, or else by a number."""
    names = dict(enumerate(given))
    heard = {index: voice for index, voice in enumerate(voices) if voice}
    if prints is not None and heard:
        known = prints.cpu().float()
        scores = torch.stack([voice.speaker_scores(v.frames, known) for v in heard.values()])
        picks = identified(scores - NAMES.least_score).tolist()
        pairs = zip(heard, picks, strict=True)
        picked = {index: candidates[pick] for index, pick in pairs if pick >= 0}
        names = {index: n for index, n in names.items() if n not in picked.values()} | picked
    taken = {*candidates, *names.values()}
    strangers = (name for n in itertools.count(1) if (name := f"speaker_{n}") not in taken)
    return [names.get(index) or next(strangers) for index in range(len(voices))]
