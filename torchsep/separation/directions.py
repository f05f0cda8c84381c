"""Find where the sources are, with no knowledge of the array.

Each frame proposes a direction: its TDOAs by GCC-PHAT and its levels, at all microphones at once.
The directions kept are those that together explain the most (band, frame) cells. An echo scores
in the same cells as its source, so unlike a peak of the mean GCC-PHAT it adds nothing.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.dsp import cacgmm, hermitian
from torchsep.dsp.levels import SPEECH_BAND
from torchsep.dsp.linalg import take_sources
from torchsep.dsp.nmf import TINY
from torchsep.dsp.tdoa import gcc_phat, steering
from torchsep.runtime.pieces import large_empty
from torchsep.separation.observation import Observation, Recording

MOST_SEARCHED = 6  # channels
LOUDEST_WORTH = 4  # in bands
COHERENT_BAND = 1000.0  # Hz; the coherence below it tells the array's size
APERTURE_MARGIN = 3.0  # times that size, from which a TDOA is doubted


@dataclass(frozen=True)
class Search:
    """One way to look for directions. An initialisation tries one or two; counting pools all."""

    window: float
    n_bands: int
    centring: float  # how much of the mean direction, common to all sources, is taken away
    overlap: int = 2  # hops in a window
    top: float = SPEECH_BAND  # Hz
    n_candidates: int = 96


SEARCHES = (
    Search(0.064, 16, 0.5),
    Search(0.128, 8, 1.0),
    Search(0.032, 4, 1.0),
    Search(0.064, 8, 0.0),
)
QUICK = Search(0.064, 8, 0.5, overlap=1, top=6000.0, n_candidates=48)  # for clips with no noise


@dataclass
class Candidates:
    tdoas: Tensor  # (batch, channel, candidate)
    levels: Tensor  # (batch, channel, candidate)
    evidence: Tensor  # (batch, candidate, cell)
    n_frames: int
    n_blocks: int

    def of_items(self, items: slice | Tensor) -> "Candidates":
        return Candidates(
            self.tdoas[items],
            self.levels[items],
            self.evidence[items],
            self.n_frames,
            self.n_blocks,
        )

    def joined_with(self, others: Sequence["Candidates"]) -> "Candidates":
        """Append the items of other batches."""
        rows = ((part.tdoas, part.levels, part.evidence) for part in (self, *others))
        tdoas, levels, evidence = map(torch.cat, zip(*rows, strict=True))
        return replace(self, tdoas=tdoas, levels=levels, evidence=evidence)

    def by_block(self) -> Tensor:
        """Lay the evidence out as (batch, block, candidate, cell)."""
        frames = self.evidence.unflatten(-1, (-1, self.n_frames))
        return frames.unflatten(-1, (self.n_blocks, -1)).permute(0, 3, 1, 2, 4).flatten(-2)

    def weights(self) -> Tensor:
        """Say how likely each candidate is, as (batch, 1, candidate)."""
        squares = self.evidence.sum(-1).square().unsqueeze(1)
        return squares / (squares.sum(-1, keepdim=True) + 1e-20)

    def greedily(self, count: int) -> tuple[Tensor, Tensor]:
        """Pick candidates (batch, pick) in turn. Also give the evidence that is covered by then."""
        covered, picks = torch.zeros_like(self.evidence[:, :1]), []
        for _ in range(count):
            options = torch.maximum(self.evidence, covered)
            picks.append(best := options.sum(-1).max(1))
            covered = take_sources(options, best.indices[:, None])
        totals, indices = (torch.stack(column, 1) for column in zip(*picks, strict=True))
        return indices, totals

    def choose(self, n_sources: int) -> tuple[Tensor, Tensor]:
        """Pick TDOAs and levels (batch, channel, source) greedily, and then revisit each pick."""
        picks: list[Tensor] = []
        rows: list[Tensor] = []
        for step in range(2 * n_sources):
            if step >= n_sources:
                del picks[0], rows[0]
            covered = self.evidence
            if rows:
                covered = torch.maximum(covered, reduce(torch.maximum, rows))
            picks.append(covered.sum(-1, keepdim=True).argmax(1, keepdim=True))
            rows.append(self.evidence.gather(1, picks[-1].expand(-1, -1, covered.shape[-1])))
        chosen = torch.cat(picks, -1).expand(-1, self.tdoas.shape[1], -1)
        return self.tdoas.gather(-1, chosen), self.levels.gather(-1, chosen)


def searched_channels(recording: Recording, most: int = MOST_SEARCHED) -> Recording:
    """Keep a few of many channels. TDOAs are between microphones, so a projection will not do."""
    n_channels = recording.waveform.shape[1]
    if n_channels <= (recording.most_channels or n_channels):
        return recording
    count = min(n_channels, most)
    rows = [recording.waveform[:, index * n_channels // count] for index in range(count)]
    return replace(recording, waveform=torch.stack(rows, 1), most_channels=None)


def propose(
    recording: Recording, search: Search, max_delay: float, panned: Tensor | None = None
) -> Candidates:
    """Propose the directions of the clearest frames, each with its evidence in every cell."""
    window = max(search.window, min(2.0, 4 * max_delay))
    observation = recording.view(window, window / search.overlap)
    n_bins, bin_width = observation.grid.bins_below(search.top), observation.grid.bin_width
    weights = _onset_weights(observation)[..., :n_bins, :]
    spectrum, is_pair = observation.unscaled[..., :n_bins, :].detach(), observation.n_channels == 2
    reference = spectrum[:, :1] if is_pair else take_sources(spectrum, _reference(observation))
    # Frames are outermost in a spectrum, as the inverse FFT wants them.
    cross = (spectrum[:, int(is_pair) :] * reference.conj()).sgn_().mul_(weights)
    correlations, lags = gcc_phat(cross, bin_width, max_delay)
    # A channel that is wired backwards has its peaks upside down.
    cubes = correlations.pow(3)
    skews = torch.add(cubes, cubes.abs(), alpha=0.2).sum((-2, -1), keepdim=True)
    signs = torch.where(skews < 0, -1, 1)
    correlations = correlations * signs
    if not is_pair:
        # A figure of eight hears half of all directions backwards, and with a TDOA of zero.
        at_zero = correlations[..., len(lags) // 2, None]
        flips = torch.where(-at_zero > correlations.amax(-1, keepdim=True), -1, 1)
        correlations, signs = correlations * flips, signs * flips
    heights, index = correlations.max(-1)
    frames = _clearest_frames(heights.sum(1), observation, search.n_candidates)

    def at_frames(planes: Tensor) -> Tensor:
        places = frames.view(len(frames), *[1] * (planes.ndim - 2), -1)
        return planes.gather(-1, places.expand(*planes.shape[:-1], -1))

    tdoas = lags[at_frames(index)]
    if is_pair:
        tdoas, signs = pad(tdoas, (0, 0, 1, 0)), pad(signs, (0, 0, 0, 0, 1, 0), value=1)
    signs = signs[..., 0] if signs.shape[-2] == 1 else at_frames(signs[..., 0])
    tdoas = tdoas - tdoas[:, :1]
    aimed = steering(tdoas, signs, n_bins, bin_width)
    heard = at_frames(observation.spectrum[..., :n_bins, :])
    magnitudes = (hermitian.powers(heard) + TINY).sqrt()
    (real, imag), (cosine, sine) = (heard / magnitudes.unsqueeze(1)).unbind(1), aimed.unbind(1)
    along = (real * cosine).addcmul_(imag, sine).mean(1, keepdim=True)
    across = (imag * cosine).addcmul_(real, sine, value=-1).mean(1, keepdim=True)
    agreement = along.square().addcmul_(across, across).square().square()
    shares = magnitudes * magnitudes.square().sum(1, keepdim=True).rsqrt()
    votes = agreement * at_frames(weights)
    if panned is not None:
        # Every bin then agrees in phase. So half the candidates take the levels of their loudest
        # bins, which may be a bass's few.
        is_odd = torch.arange(search.n_candidates, device=frames.device) % 2
        votes = votes * at_frames(observation.power[..., :n_bins, :]) ** (panned * is_odd)
    levels = (shares * votes).sum(-2)
    levels = levels * (levels.square().sum(1, keepdim=True) + TINY).rsqrt()

    evidence = _evidence(observation, aimed * levels[:, None, :, None], weights, search)
    if observation.has_noise:
        evidence = evidence * _plausibility(observation, tdoas)[..., None, None]
    if panned is not None:
        typical = evidence.amax(1, True).mean((2, 3), True)
        extra = _loudest_points(observation, levels * signs) * typical
        worth = LOUDEST_WORTH * panned / observation.active.mean(-1, True).clamp_min(1e-6)
        evidence = torch.cat([evidence, extra * worth], 2)
    # A frame always agrees with itself, and with the frames that overlap it.
    distances = (torch.arange(weights.shape[-1], device=frames.device) - frames[..., None]).abs()
    cells = large_empty(evidence, *evidence.shape).copy_(evidence)
    evidence = cells.mul_((distances > 1).unsqueeze(-2).to(cells)).flatten(-2)
    return Candidates(tdoas, levels * signs, evidence, weights.shape[-1], observation.n_blocks)


def _plausibility(observation: Observation, tdoas: Tensor) -> Tensor:
    """Weigh candidates (batch, candidate) down by up to half, if no array so small has their TDOAs.

    Those pair a direct sound with its echo, which in noise can outscore a weak talker. In a diffuse
    field, the area under a pair's coherence is a quarter over its largest TDOA.
    """
    phases = observation.unscaled[:, :, : observation.grid.bins_below(COHERENT_BAND)].detach().sgn()
    sums = (phases * phases[:, :1].conj()).real.sum((-2, -1)).unsqueeze(-1)
    areas = (sums * observation.grid.bin_width / observation.n_active[:, 0]).clamp_min(0)
    excess = (tdoas.abs() * areas * (4 / APERTURE_MARGIN)).amax(1)
    return (1 + (1 + excess**4).reciprocal()) / 2


def _loudest_points(observation: Observation, levels: Tensor) -> Tensor:
    """Score how exactly each frame's loudest bin is panned as each candidate is.

    That gives one more band (batch, candidate, 1, frame), for a bass, which has too few bins to
    count in the others.
    """
    power, bins = observation.power.detach().max(-2, keepdim=True)
    bins = bins.unsqueeze(1).expand(-1, 2, observation.n_channels, -1, -1)
    points = observation.spectrum.detach().gather(-2, bins)
    heard = (levels.mT.unsqueeze(1) @ points.squeeze(-2)).square().sum(1).unsqueeze(2)
    return (heard / (levels.shape[1] * power + TINY)).clamp(0.5, 1) ** 32 * observation.active


def _reference(observation: Observation) -> Tensor:
    """Pick the first channel (batch, 1) whose level swings, unlike a dead or hissing one."""
    power = hermitian.powers(observation.spectrum.detach())
    levels = ((power / (observation.mean(power) + TINY)).mean(-2, keepdim=True) + 1e-3).log()
    swings = observation.mean((levels - observation.mean(levels)).abs())[..., 0]
    return (swings >= 0.5 * swings.amax(1, keepdim=True)).int().argmax(1)


def _onset_weights(observation: Observation) -> Tensor:
    """Favour points of rising power, where the direct sound is ahead of its echoes."""
    before = pad(observation.power, (1, -1, 1, 1))
    before = (before[..., :-2, :] + before[..., 1:-1, :] + before[..., 2:, :]) / 3
    weights = (observation.power / (observation.power + before + 1e-6)).square()
    if observation.has_noise:
        weights = weights * observation.speech_presence.transpose(1, 2)
    return weights


def _clearest_frames(heights: Tensor, observation: Observation, count: int) -> Tensor:
    """Pick the frame (batch, candidate) of highest correlation in each of equal stretches."""
    active, n_active = observation.active[:, 0], observation.n_active[:, 0]
    stretch = ((active.cumsum(-1) - 1) * count).div(n_active, rounding_mode="floor")
    inside = stretch == torch.arange(count, device=heights.device)[:, None]
    return ((heights.unsqueeze(1) + 1) * active * inside).argmax(-1)


def _evidence(observation: Observation, aimed: Tensor, weights: Tensor, search: Search) -> Tensor:
    """Score how well each steering vector matches each cell, as (batch, candidate, band, frame)."""
    n_bins = weights.shape[-2] // search.n_bands * search.n_bands
    weights, directions = weights[:, :, :n_bins].transpose(1, 2), observation.directions(n_bins)
    eye = torch.eye(observation.n_channels, dtype=weights.dtype, device=weights.device).view(-1, 1)
    directions = directions.sub_(eye).mul_(weights)
    mean = directions.sum(-1, keepdim=True) / (weights.sum(-1, keepdim=True) + TINY)
    directions.addcmul_(mean, weights, value=-search.centring)

    def by_band(matrices: Tensor) -> Tensor:
        return matrices.unflatten(1, (search.n_bands, -1)).flatten(2, 3)

    matches = by_band(cacgmm.packed_outers(aimed[..., :n_bins, :])).mT @ by_band(directions)
    return matches.clamp_min_(0).square_().transpose(1, 2)


def match(observation: Observation, directions: Tensor, tdoas: Tensor, levels: Tensor) -> Tensor:
    """Score each point against each steering vector, as (batch, freq, source, frame)."""
    return steered(tdoas, levels, directions.shape[1], observation.grid.bin_width) @ directions


def steered(tdoas: Tensor, levels: Tensor, n_bins: int, bin_width: float) -> Tensor:
    """Form each steering vector's packed a a^H, as (batch, freq, source, channel * channel)."""
    return cacgmm.packed_outers(steering(tdoas, levels, n_bins, bin_width)).mT


def winners(matches: Tensor) -> Tensor:
    """Make binary masks, in which each point goes to the source that it matches best."""
    # Near ties are shared, so that rounding does not decide them: at 0 Hz every TDOA ties.
    masks = (
        (matches.detach() - (matches.detach().amax(2, keepdim=True) - 1e-5)).sign_().clamp_min_(0)
    )
    return masks / masks.sum(2, keepdim=True)


# For a move as long as the mean distance between candidates, in blocks' worth of evidence.
STEP_COST, LEAP_COST = 0.1, 0.4


def match_tracks(
    observation: Observation, points: Tensor, candidates: Candidates, count: int
) -> Tensor:
    """Score the points as `match` does, against each block's own directions."""
    picks, grid = follow(candidates, count), observation.grid
    blocks = torch.arange(observation.n_blocks, device=picks.device).clamp_max(picks.shape[-1] - 1)
    chosen = picks[..., blocks].mT.flatten(1).unsqueeze(1).expand(-1, observation.n_channels, -1)
    tdoas, levels = candidates.tdoas.gather(-1, chosen), candidates.levels.gather(-1, chosen)
    aimed = steered(tdoas, levels, points.shape[1], grid.bin_width)
    matches = aimed.unflatten(2, (-1, count)) @ cacgmm.by_block(points, observation.n_blocks)
    return matches.transpose(2, 3).flatten(-2)


def follow(candidates: Candidates, n_sources: int, stiffness: float = 1.0) -> Tensor:
    """Pick a candidate (batch, source, block) for each track greedily, and then revisit each."""
    evidence = candidates.by_block()
    typical = evidence.sum(-1).amax(-1, keepdim=True)
    n_heard = typical.sign().sum(1, keepdim=True).clamp_min(1)
    typical = typical.sum(1, keepdim=True) / n_heard + 1e-20
    costs = stiffness * _costs(candidates)
    tracks: list[Tensor] = []
    rows: list[Tensor] = []
    for step in range(2 * n_sources):
        if step >= n_sources:
            del tracks[0], rows[0]
        covered = torch.maximum(evidence, reduce(torch.maximum, rows)) if rows else evidence
        # The first track of all stays put, or it would go to whoever is loudest.
        tracks.append(_best_path(covered.sum(-1) / typical, costs * (1 if step else 100)))
        picks = tracks[-1][..., None, None].expand(-1, -1, 1, evidence.shape[-1])
        rows.append(evidence.gather(2, picks))
    return torch.stack(tracks, 1)


def _costs(candidates: Candidates) -> Tensor:
    """Price each move (batch, candidate, candidate). A leap costs more than many steps."""

    def distances(values: Tensor) -> Tensor:
        return (values.unsqueeze(-1) - values.unsqueeze(-2)).abs().sum(1)

    weights = candidates.weights()
    apart = distances(candidates.tdoas) + 1e-4 * distances(candidates.levels)
    apart = apart / (weights @ apart @ weights.mT + 1e-12)
    return STEP_COST * apart + LEAP_COST * apart.square()


def _best_path(gains: Tensor, costs: Tensor) -> Tensor:
    """Find the best path by Viterbi's algorithm, through gains (batch, block, candidate).

    The costs are the same both ways.
    """
    totals = [gains[:, :1]]
    for gain in gains[:, 1:].split(1, 1):
        totals.append((totals[-1].mT - costs).amax(1, keepdim=True) + gain)
    path = [totals.pop().argmax(-1)]
    for total in reversed(totals):  # finding every origin on the way takes several times as long
        row = costs.gather(1, path[-1].unsqueeze(-1).expand_as(total))
        path.append((total - row).argmax(-1))
    return torch.cat(path[::-1], -1)


# Hold the classes of a level-panned mixture to their directions.
#
# Clustering splits every bin among all sources. That is wrong where an instrument has the bin to
# itself, as a bass often does. In a panned mixture each direction is known exactly at every
# frequency, so it can overrule that.


@dataclass(frozen=True)
class PanningLimits:
    """What marks a mixture as panned. Tuned on simulated music and speech."""

    lowest: float = 500.0  # Hz; below it, any small array hears everything in phase
    in_phase: float = 0.004**0.5 * 1.4  # the most imaginary cross-power, as a share of the power
    room_share: float = 0.22  # the largest share of the points that are in phase in a room
    panned_share: float = 0.36  # the least share of the points that are in phase in a panned mix
    sharpness: float = 2.0  # the exponent on a point's misfit to a direction
    tolerance: float = 0.01  # the misfit that costs nothing


PANNING = PanningLimits()


def pannedness(observation: Observation) -> Tensor:
    """Judge how surely each mixture is level-panned: (batch, 1, 1, 1), from zero to one."""
    bins = slice(observation.grid.bins_below(PANNING.lowest), observation.n_speech_bins)
    real, imag = observation.spectrum.detach()[..., bins, :].unbind(1)
    power = observation.power.detach()[..., bins, :]
    out_of_phase = (imag[:, 1:] * real[:, :1]).addcmul_(real[:, 1:], imag[:, :1], value=-1)
    is_in_phase = out_of_phase.abs_().amax(1, keepdim=True) < PANNING.in_phase * power
    weights = power.sqrt().sqrt_() * observation.saliency[:, bins].transpose(1, 2)
    share = (weights * is_in_phase).sum((2, 3), True) / (weights.sum((2, 3), True) + 1e-20)
    return ((share - PANNING.room_share) / (PANNING.panned_share - PANNING.room_share)).clamp(0, 1)


@dataclass
class Anchors:
    levels: Tensor  # (batch, channel, source), of unit length
    strength: Tensor  # the pannedness

    def activity_mask(self, directions: Tensor, has_noise: bool) -> Tensor:
        """Make factors (batch, freq, source, frame) for the mixture weights of the cACGMM."""
        aimed = (self.levels.unsqueeze(1) * self.levels.unsqueeze(2)).flatten(1, 2).mT
        misfit = 1 + PANNING.tolerance - (aimed / self.levels.shape[1]).unsqueeze(1) @ directions
        # Sources that differ by TDOA alone are not panned, whatever their phases.
        apart = self.levels.std(-1, correction=0).amax(-1).mul(10).clamp_max(1).view(-1, 1, 1, 1)
        exponent = -PANNING.sharpness * self.strength * apart
        factors = misfit.clamp_min_(PANNING.tolerance).log2_().mul_(exponent).exp2_()
        return torch.cat([factors, factors.mean(2, keepdim=True)], 2) if has_noise else factors
