"""Schedules of spatial clustering with the cACGMM, which turn rough masks into good soft ones.

Posteriors are (batch, freq, source, frame), as in `dsp.cacgmm`.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, pad

from torchsep.dsp import cacgmm, hermitian, nmf
from torchsep.dsp.cacgmm import Expectation, Points
from torchsep.dsp.nmf import TINY
from torchsep.runtime.pieces import concatenated, count_of, piecewise
from torchsep.separation.directions import Anchors
from torchsep.separation.observation import Observation, by_bins, channel_power
from torchsep.separation.settings import Settings

Band = tuple[float, float]
DIRECT_ABOVE = 800.0  # Hz; below it, a small array hears echoes much as it does the direct path


@dataclass(frozen=True)
class Schedule:
    """The phases of clustering, in Hz. Tuned on simulated clips.

    A band is the half-width within which bins share mixture weights, at a phase's first iteration
    and at its last. Narrow bands from the outset would permute the sources between bands.
    """

    trial: Band = (2200.0, 560.0)
    wide: Band = (560.0, 280.0)
    narrow: Band = (280.0, 45.0)
    fine: Band = (60.0, 11.0)
    upper: Band = (200.0, 11.0)  # for the bins above `upper_edge`, which hold little energy
    upper_edge: float = 2400.0
    reseeding: float = 840.0  # the half-width of the band whose activity tilts the posteriors
    redone: Band = (1200.0, 2000.0)  # bins below the first are redone with those below the second
    voting: float = 150.0  # the half-width of the band that picks a bin's old or redone posteriors
    forgetting: float = 0.15  # an exponent on the old posteriors, so that a wrong order can turn
    shrinkage: float = 0.15  # a share of the mean direction, for three or four microphones
    strays_below: float = 400.0  # where a frame is judged to be a stray
    stray_time: float = 0.6  # seconds; a misfit that lasts for longer is usual
    least_usual: float = 0.8  # of a class's mean misfit
    stray_range: tuple[float, float] = (1.2, 1.5)  # times the usual misfit: from trusted to not


@dataclass(frozen=True)
class NoiseSchedule:
    """What differs with a class for noise, where few points of a bin belong to a talker.

    Tuned on simulated clips in noise.
    """

    pull: float = 5.0  # how strongly noise favours its own class, beside one talker
    pull_fall: float = 3.3  # the exponent on the number of talkers, by which that falls
    narrowest: float = 20.0  # Hz; no band is narrower
    pair_shrinkage: float = 0.1
    array_shrinkage: float = 0.02  # more would widen a talker's class towards the noise
    direct_path: float = 0.25  # its share in a talker's matrix, during the trial
    sharpness: int = 6  # the exponent on the talkers' shares of a frame; 0 starts from points
    # A lone talker's class should be narrow in a dry room, and wide in a lively one. Between these
    # mean matches of its points to the direct path, from 0 for chance to 1, the pull grows.
    dry_matches: tuple[float, float] = (0.57, 0.73)
    dry_pull: float = 3.0  # the factor that it reaches


SCHEDULE, IN_NOISE = Schedule(), NoiseSchedule()
# Talkers who walk lose 1 dB by those values. These were tuned on simulated walks.
MOVING_IN_NOISE = NoiseSchedule(8.0, 2.2, 0.0, 0.0, SCHEDULE.shrinkage, 0.0, 0)


def _in_noise(observation: Observation) -> NoiseSchedule:
    return MOVING_IN_NOISE if observation.is_moving else IN_NOISE


@dataclass(frozen=True)
class Clustering:
    """The points of some neighbouring bins of an observation, ready for EM."""

    observation: Observation
    points: Points
    saliency: Tensor
    activity_mask: Tensor | None = None  # (batch, freq or 1, source, frame): scales the weights
    pull: Tensor | float = 1.0  # (batch, 1, 1, 1): scales that of the noise's class
    trust: Tensor | None = None  # (batch, 1, 1, frame): near zero in stray frames, and else one

    @classmethod
    def of(cls, observation: Observation, n_bins: int | None = None) -> "Clustering":
        points = Points.of(observation.directions(n_bins))
        points = points.shrunk(_shrinkage(observation), observation.n_active)
        return cls(observation, points, observation.saliency[:, :n_bins])

    def within(self, bins: slice) -> "Clustering":
        mask = self.activity_mask
        mask = mask if mask is None or mask.shape[1] == 1 else mask[:, bins]
        points, saliency = self.points.within(bins), self.saliency[:, bins]
        return replace(self, points=points, saliency=saliency, activity_mask=mask)

    def anchored(self, anchors: Anchors | None) -> "Clustering":
        if anchors is None:
            return self
        mask = anchors.activity_mask(self.points.directions, self.observation.has_noise)
        return replace(self, activity_mask=mask)

    def without_strays(self, posteriors: Tensor) -> "Clustering":
        """Keep out of the fit the few frames whose low bins suit no class.

        A knock on one microphone is such a stray. Talkers differ little in those bins, so a class
        would leave its talker to explain it.
        """
        grid, (least, most) = self.observation.grid, SCHEDULE.stray_range
        count = math.ceil(SCHEDULE.stray_time * grid.sample_rate / grid.hop)
        misfit = self._misfit(posteriors)
        usual = pad(misfit, (0, count), value=SCHEDULE.least_usual).topk(count).values[..., -1:]
        trust = ((most - misfit / usual) / (most - least)).clamp_(1e-3, 1)
        return replace(self, saliency=self.saliency * trust, trust=trust)

    @torch.no_grad()
    def _misfit(self, posteriors: Tensor) -> Tensor:
        """Fit each class to the frames that it leads. Find each frame's misfit to the nearest."""
        low = self.within(slice(self.observation.grid.bins_below(SCHEDULE.strays_below)))
        heard = (posteriors * self.saliency).sum(1, keepdim=True)
        members = (heard == heard.amax(2, keepdim=True)) * self.observation.active
        forms = cacgmm.m_step(low.points, members) @ low.points.directions
        means = (forms * members).sum(-1, keepdim=True) / members.sum(-1, keepdim=True).add_(TINY)
        return forms.div_(means.add_(TINY)).mul_(low.saliency).mean(1, True).amin(2, True)

    def _favouring_noise(self, n_classes: int) -> Tensor:
        """Make factors for the mixture weights that favour the noise's class.

        A talker's class would widen to take in noise too: the more so with fewer talkers, more
        noise and more channels.
        """
        schedule = _in_noise(self.observation)
        pull = schedule.pull * (self.points.exponent / 4) / (n_classes - 1) ** schedule.pull_fall
        return pad(
            0.9 + pull * self.pull * self.observation.noise_share,
            (0, 0, n_classes - 1, 0),
            value=1.0,
        )

    def fit(self, posteriors: Tensor, band: Band, count: int, by_saliency: bool) -> Expectation:
        """Run `count` iterations of EM while the band narrows."""
        if not count:
            return Expectation(posteriors, torch.ones_like(posteriors))
        observation, mask, (widest, narrowest) = self.observation, self.activity_mask, band
        if observation.has_noise:
            mask = self._favouring_noise(posteriors.shape[2]) * (1 if mask is None else mask)
            narrowest = max(narrowest, _in_noise(observation).narrowest)
        steps = (iteration / max(1, count - 1) for iteration in range(count))
        widths = (widest * (narrowest / widest) ** step for step in steps)
        rules = [cacgmm.BandWeights(width / observation.grid.bin_width, mask) for width in widths]
        points = self.points.by_block(observation.n_blocks)
        bayes = observation.fuse(cacgmm.bayes_rule, small_axes=slice(-2, -1))
        weights = self.saliency if by_saliency else self.trust
        model = cacgmm.fit(points, posteriors, rules, weights, bayes)
        return cacgmm.expectation(points, model, count_of(posteriors, 2), bayes)

    def activity(
        self, posteriors: Tensor, half_width: float, least: float = 0.0, power: int = 1
    ) -> Tensor:
        """Find each source's share of the salient points in a band around each bin."""
        width = half_width / self.observation.grid.bin_width
        return cacgmm.shares(posteriors * self.saliency, width, least, power)

    def likelihoods(self, fitted: Expectation) -> Tensor:
        """Sum each bin's salient log-likelihoods (batch, freq), under a wide band's weights."""
        weights = self.activity(fitted.posteriors, SCHEDULE.wide[0], cacgmm.LEAST_WEIGHT)
        densities = cacgmm.whole_power(fitted.inverse_forms, self.points.exponent)
        return ((densities * weights).sum(2, keepdim=True).log() * self.saliency).sum((2, 3))

    def trial(self, masks: Tensor, count: int, steered: Tensor | None = None) -> Expectation:
        """Cluster briefly, from the talkers' binary masks by freshly found directions.

        In noise, single points mislead. So the classes start from who is heard in each frame, and
        are held to their `steered` matrices (batch, freq, talker, channel * channel).
        """
        observation, clustering, schedule = self.observation, self, _in_noise(self.observation)
        if observation.has_noise and schedule.sharpness:
            heard = masks * observation.speech_presence[:, : masks.shape[1]] + 1e-6
            width = SCHEDULE.trial[0] / observation.grid.bin_width
            masks = cacgmm.shares(heard, width, power=schedule.sharpness)
            masks = masks / masks.sum(2, keepdim=True)
        if observation.has_noise and steered is not None:
            prior = pad(steered * (schedule.direct_path * observation.n_channels), (0, 0, 0, 1))
            clustering = replace(self, points=self.points.drawn_to(prior))
        return clustering.fit(observation.with_noise(masks) + 1e-3, SCHEDULE.trial, count, True)

    def wide_then_narrow(self, posteriors: Tensor, count: int) -> Expectation:
        posteriors = self.fit(posteriors, SCHEDULE.wide, count, True).posteriors
        return self.fit(posteriors, SCHEDULE.narrow, count, False)


def pull_of_room(posteriors: Tensor, matches: Tensor, observation: Observation) -> Tensor:
    """Find `Clustering.pull`, from a lone talker's posteriors and `directions.match`."""
    bins = slice(observation.grid.bins_below(DIRECT_ABOVE), None)
    weights, chance = posteriors[:, bins, :1], 1 / observation.n_channels
    total, matched = (x.sum((1, 3), keepdim=True) for x in (weights, weights * matches[:, bins]))
    directness = (matched / (total + TINY) * chance - chance) / (1 - chance)
    least, most = IN_NOISE.dry_matches
    return 1 + (IN_NOISE.dry_pull - 1) * ((directness - least) / (most - least)).clamp(0, 1)


def _shrinkage(observation: Observation) -> float:
    if observation.n_channels == 2:
        return _in_noise(observation).pair_shrinkage * observation.has_noise
    shrinkage = (
        _in_noise(observation).array_shrinkage if observation.has_noise else SCHEDULE.shrinkage
    )
    return shrinkage + SCHEDULE.shrinkage * (observation.unscaled.shape[1] > 4)


def refine(clustering: Clustering, posteriors: Tensor, settings: Settings, reseed: bool) -> Tensor:
    """Cluster with an ever narrower band, and return masks (batch, source, freq, frame).

    `reseed` tilts the posteriors towards the activity of a wide band, which mends bins whose
    classes are permuted.
    """
    observation, count = clustering.observation, settings.n_cluster_iterations
    if reseed:
        width = SCHEDULE.reseeding / observation.grid.bin_width
        planes = posteriors, clustering.saliency
        posteriors = piecewise(_tilted, *planes, width, axis=-1, count=count_of(posteriors))
    edge = observation.grid.bins_below(SCHEDULE.upper_edge)
    lower = clustering.within(slice(edge)).without_strays(posteriors[:, :edge])
    fitted = lower.wide_then_narrow(posteriors[:, :edge], count)
    for _ in range(settings.n_passes - 1 if reseed else 0):
        fitted = _redo_low_bins(lower, fitted, min(count, 4))
    parts = [lower.fit(fitted.posteriors, SCHEDULE.fine, min(count, 4), False).posteriors]
    if (above := posteriors[:, edge:]).shape[1]:
        # Reseeded posteriors are nearly right. An array's matrices take longer to settle.
        few = max(1, 3 * count // 5) + (observation.n_channels > 2)
        n_upper = few if reseed else min(count, 4) + 1
        upper = clustering.within(slice(edge, None))
        parts.append(upper.fit(above, SCHEDULE.upper, n_upper, False).posteriors)
    return concatenated(parts, -3).transpose(1, 2)


def _tilted(posteriors: Tensor, saliency: Tensor, half_width: float) -> Tensor:
    return posteriors * cacgmm.shares(posteriors * saliency, half_width, power=2)


def _redo_low_bins(clustering: Clustering, fitted: Expectation, count: int) -> Expectation:
    """Cluster the low bins again from the activity above them, and keep the likelier result.

    Reverberation and noise mislead the directions there, where most of the energy is.
    """
    grid = clustering.observation.grid
    n_redone, n_bins = map(grid.bins_below, SCHEDULE.redone)
    rows = torch.arange(n_bins, device=fitted.posteriors.device).clamp_min(n_redone - 1)
    activity = clustering.activity(fitted.posteriors, SCHEDULE.reseeding, power=2)
    low, old = clustering.within(slice(n_bins)), Expectation(*(x[:, :n_bins] for x in fitted))
    tilted = nmf.power(old.posteriors + TINY, SCHEDULE.forgetting) * activity.index_select(1, rows)
    new, reach = low.wide_then_narrow(tilted, count), round(SCHEDULE.voting / grid.bin_width)
    gain = (low.likelihoods(new) - low.likelihoods(old)).unsqueeze(1)
    is_better = avg_pool1d(gain, 2 * reach + 1, 1, reach)[:, 0, :n_redone, None, None] > 0

    def likelier(redone: Tensor, before: Tensor) -> Tensor:
        chosen = torch.where(is_better, redone[:, :n_redone], before[:, :n_redone])
        return torch.cat([chosen, before[:, n_redone:]], 1)

    return Expectation(*map(likelier, new, fitted))


# Carry masks from a dereverberated mixture over to the reverberant one.
#
# In a lively room, clustering gives a talker's echoes to the noise or to another talker, since they
# come from everywhere. So the early sound is clustered, and its echoes go to whoever sounded
# before.


N_FRAMES_BEFORE = 4
MEMORY = 0.17  # seconds, in which an earlier frame's weight falls by e


def with_echoes(masks: Tensor, early: Observation, whole: Observation) -> Tensor:
    """Turn the early part's masks (batch, source, freq, frame) into those of the whole."""
    decay = math.exp(-whole.grid.hop / whole.grid.sample_rate / MEMORY)

    def shared(masks: Tensor, early: Tensor, whole: Tensor) -> Tensor:
        direct, late = (channel_power(hermitian.to_vectors(x)) for x in (early, whole - early))
        powers = masks * direct
        own = powers * masks
        before = own.new_full(own.shape, 1e-20)
        for lag in range(1, N_FRAMES_BEFORE + 1):
            before[..., lag:].add_(own[..., :-lag], alpha=decay**lag)
        powers.addcmul_(before, late / before.sum(1, keepdim=True)).add_(1e-20)
        return powers.div_(powers.sum(1, keepdim=True))

    return by_bins(shared, masks, early.unscaled, whole.unscaled)
