"""Find where the sources are, with no knowledge of the array.

Each frame proposes a direction: its GCC-PHAT delays and its levels, for all microphones at once.
The directions kept are those that together explain the most (band, frame) cells. An echo scores
in the same cells as its source, so unlike a peak of the mean GCC-PHAT it adds nothing.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.algorithm.observation import Observation, Recording
from torchsep.ops import hermitian
from torchsep.ops.delays import steering, strongest_delays
from torchsep.ops.nmf import TINY

N_CANDIDATES = 96


@dataclass(frozen=True)
class Search:
    """One way to look for directions. A start uses one; counting pools them all."""

    window: float
    n_bands: int
    centring: float  # how much of the mean direction, common to all sources, is taken away


SEARCHES = (
    Search(0.064, 16, 0.5),
    Search(0.128, 8, 1.0),
    Search(0.032, 4, 1.0),
    Search(0.064, 8, 0.0),
)


@dataclass
class Candidates:
    delays: Tensor  # (batch, channel, candidate)
    levels: Tensor  # (batch, channel, candidate)
    evidence: Tensor  # (batch, candidate, cell)

    def choose(self, n_sources: int) -> tuple[Tensor, Tensor]:
        """Delays and levels (batch, channel, source): greedy picks, then each one revisited."""
        picks: list[Tensor] = []
        rows: list[Tensor] = []
        for turn in range(3 * n_sources):
            if turn >= n_sources:
                del picks[0], rows[0]
            covered = self.evidence
            if rows:
                covered = torch.maximum(covered, torch.cat(rows, 1).amax(1, keepdim=True))
            picks.append(covered.sum(-1, keepdim=True).argmax(1, keepdim=True))
            rows.append(self.evidence.gather(1, picks[-1].expand(-1, -1, covered.shape[-1])))
        chosen = torch.cat(picks, -1).expand(-1, self.delays.shape[1], -1)
        return self.delays.gather(-1, chosen), self.levels.gather(-1, chosen)


def propose(recording: Recording, search: Search, max_delay: float) -> Candidates:
    window = max(search.window, min(2.0, 4 * max_delay))
    seen = recording.view(window, window / 2)
    n_bins, bin_width = seen.n_speech_bins, seen.grid.bin_width
    weights = _onset_weights(seen)[..., :n_bins, :]
    spectrum = hermitian.from_vectors(seen.spectrum[..., :n_bins, :])
    magnitudes = (hermitian.powers(seen.spectrum[..., :n_bins, :]) + TINY).sqrt()
    phases = spectrum * magnitudes.reciprocal()
    cross = phases[:, 1:] * (phases[:, :1].conj() * weights)
    delays, heights = strongest_delays(cross, bin_width, max_delay)
    frames = _clearest_frames(heights.sum(1), seen)

    def at_frames(planes: Tensor) -> Tensor:
        return planes.gather(-1, frames[:, None, None].expand(*planes.shape[:-1], -1))

    delays = pad(at_frames(delays.unsqueeze(-2)).squeeze(-2), (0, 0, 1, 0))
    aimed = steering(delays, torch.ones_like(delays), n_bins, bin_width)
    # Older torch has no complex gather on MPS.
    phases = torch.complex(at_frames(phases.real), at_frames(phases.imag))
    aligned = (phases * hermitian.from_vectors(aimed).conj()).mean(1, keepdim=True)
    agreement = hermitian.powers(hermitian.to_vectors(aligned)).square().square()
    magnitudes = at_frames(magnitudes)
    shares = magnitudes * magnitudes.square().sum(1, keepdim=True).rsqrt()
    levels = (shares * agreement * at_frames(weights)).sum(-2)
    levels = levels * (levels.square().sum(1, keepdim=True) + TINY).rsqrt()

    evidence = _evidence(seen, aimed * levels[:, None, :, None], weights, search)
    # A frame always agrees with itself, and with the frames that overlap it.
    elsewhere = (
        torch.arange(weights.shape[-1], device=frames.device) - frames[..., None]
    ).abs() > 1
    return Candidates(delays, levels, (evidence * elsewhere.unsqueeze(-2)).flatten(-2))


def _onset_weights(seen: Observation) -> Tensor:
    """Where the power is rising, the direct sound has arrived and its echoes have not."""
    before = pad(seen.power, (1, -1, 1, 1))
    before = (before[..., :-2, :] + before[..., 1:-1, :] + before[..., 2:, :]) / 3
    return (seen.power / (seen.power + before + 1e-6)).square()


def _clearest_frames(heights: Tensor, seen: Observation) -> Tensor:
    """The frame (batch, candidate) of highest correlation in each of equal stretches of time."""
    active = seen.active[:, 0]
    stretch = ((active.cumsum(-1) - 1) * N_CANDIDATES).div(
        seen.n_active[:, 0], rounding_mode="floor"
    )
    inside = stretch == torch.arange(N_CANDIDATES, device=heights.device)[:, None]
    return ((heights.unsqueeze(1) + 1) * active * inside).argmax(-1)


def _evidence(seen: Observation, aimed: Tensor, weights: Tensor, search: Search) -> Tensor:
    """How well each steering vector matches each cell, as (batch, candidate, band, frame)."""
    n_bins = weights.shape[-2] // search.n_bands * search.n_bands
    weights, directions = weights[:, None, :, :n_bins], seen.directions(n_bins)
    directions = (directions - hermitian.identity(directions)).mul_(weights)
    mean = directions.sum(-1, keepdim=True) / (weights.sum(-1, keepdim=True) + TINY)
    directions.addcmul_(mean, weights, value=-search.centring)

    def by_band(matrices: Tensor) -> Tensor:
        return matrices.unflatten(-2, (search.n_bands, -1)).movedim(-3, 1).flatten(2, 4)

    matches = by_band(hermitian.outer(aimed[..., :n_bins, :])).mT @ by_band(directions)
    return matches.transpose(1, 2).clamp_min(0).square()


def match(seen: Observation, directions: Tensor, delays: Tensor, levels: Tensor) -> Tensor:
    """How well each point agrees with each steering vector, as (batch, source, freq, frame)."""
    aimed = steering(delays, levels, directions.shape[-2], seen.grid.bin_width)
    spatial = hermitian.outer(aimed.movedim(-1, 1).unsqueeze(-1))
    return hermitian.trace_with(spatial, directions)


def winners(matches: Tensor) -> Tensor:
    """Binary masks: each point goes to the source that it matches best."""
    # Near ties are shared, so that rounding does not decide them: at 0 Hz every delay ties.
    masks = (matches >= matches.amax(1, keepdim=True) - 1e-5).to(matches.dtype)
    return masks / masks.sum(1, keepdim=True)
