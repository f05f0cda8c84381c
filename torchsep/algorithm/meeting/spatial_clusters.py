"""Find the seats that speech comes from in one block, and when each is heard.

Directions are whitened, so that diffuse sound averages to nothing. What is left of a stretch's mean
direction is its signature. Alike signatures seed the classes of the mixture model, whose weights
then say who speaks when, overlaps included.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, normalize

from torchsep.algorithm.meeting import guided
from torchsep.ops import cacgmm, wpe

N_ITERATIONS = (3, 2)  # before each round of merging and pruning
STRETCH = 24  # frames in a signature
MOST_SEATS = 16
# A seed's core must be this alike. Shares of that make a stretch a member, or leave it free.
LEAST_OWN_SCORE, MEMBER, STRANGER = 0.1, 0.55, 0.45
SAME_CLASS = 0.7  # of likeness
LEAST_LEADING, LEAST_PEAK = 0.28, 0.095


@dataclass
class Seats:
    activity: (
        Tensor  # (seat, frame): each seat's share of the bins, where they stand above the noise
    )
    sums: Tensor  # (seat, freq, channel * channel): of the directions of each seat's points
    total: Tensor  # (freq, channel * channel): of the points in which noise rules


def _speech_presence(spectrum: Tensor) -> Tensor:
    """(1, freq, 1, frame): near one where a point stands above its bin's noise."""
    power = wpe.power_of(spectrum)
    means = avg_pool1d(power[:, 0], 8, ceil_mode=True)
    noise = torch.where(means > 0, means, torch.nan).nanquantile(0.1, -1).nan_to_num()
    noise = torch.maximum(noise, 1e-3 * means.mean(-1))[:, None, None]
    return (power / (power + 4 * noise + 1e-20)).square()[None]


def whitening(total: Tensor) -> Tensor:
    """Complex (freq, channel, channel), on the CPU."""
    matrices = unpacked(total)
    eye = torch.eye(matrices.shape[-1])
    level = matrices.diagonal(0, -2, -1).real.mean(-1)[:, None, None]
    factor = torch.linalg.cholesky(matrices / (level + 1e-20) + 0.02 * eye)
    return torch.linalg.inv(factor)


def unpacked(rows: Tensor) -> Tensor:
    packed = rows.cpu().float().unflatten(-1, (cacgmm.n_channels_of(rows.mT), -1))
    return torch.complex(packed + packed.mT, packed - packed.mT) / 2


def likeness(sums: Tensor, total: Tensor) -> Tensor:
    """Cosines (seat, seat) between signatures."""
    white = whitening(total)
    matrices = white @ unpacked(sums) @ white.mH
    n_channels = matrices.shape[-1]
    traces = matrices.diagonal(0, -2, -1).real.sum(-1)[..., None, None]
    centred = (matrices - traces * torch.eye(n_channels) / n_channels) / (traces + 1e-20)
    rows = normalize(torch.view_as_real(centred).flatten(1))
    return rows @ rows.T


def _signatures(directions: Tensor, weights: Tensor) -> Tensor:
    """(stretch, feature), of whitened directions."""
    n_frames = directions.shape[-1] // STRETCH * STRETCH
    eye = torch.eye(cacgmm.n_channels_of(directions), device=directions.device).view(-1, 1)
    centred = (directions[..., :n_frames] - eye.to(directions)).mul_(weights[..., :n_frames])
    return centred.unflatten(-1, (-1, STRETCH)).sum(-1).flatten(0, 2).T


def _seeds(signatures: Tensor, loudness: Tensor) -> Tensor:
    """(seat, stretch): groups of alike stretches, densest first, until what is left is sparse."""
    unit = normalize(signatures)
    cosines = (unit @ unit.T).cpu().float()
    index = torch.arange(len(cosines))
    cosines.fill_diagonal_(0)
    weights = (loudness.cpu().float() / loudness.quantile(0.9).cpu().clamp_min(1e-9)).clamp_max(1)
    groups: list[Tensor] = []
    free = weights > 0.25
    while len(groups) < MOST_SEATS and free.sum() >= 3:
        count = min(4, int(free.sum()) - 1)
        nearest = (cosines * free).topk(count, -1)
        density = nearest.values.mean(-1) * free * weights.sqrt()
        best = int(density.argmax())
        core = torch.cat([nearest.indices[best], index[best, None]])
        score = cosines[:, core].sum(-1) / (len(core) - torch.isin(index, core).float())
        own = float(score[core].mean())
        if own < LEAST_OWN_SCORE:
            break
        members = free & (score > MEMBER * own)
        members[best] = True
        groups.append(members.float())
        free &= ~members & (score < STRANGER * own)
    return torch.stack(groups) if groups else torch.zeros(0, len(cosines))


def merged(sums: Tensor, total: Tensor, least: float) -> Tensor:
    """(group, seat) memberships, joining the most alike while their likeness is above `least`."""
    groups = torch.eye(len(sums))
    while len(groups) > 1:
        cosines = likeness(torch.tensordot(groups, sums.cpu().float(), 1), total).triu(1)
        if cosines.max() < least:
            break
        first, second = divmod(int(cosines.argmax()), len(groups))
        groups[first] += groups[second]
        groups = groups[torch.arange(len(groups)) != second]
    return groups


def _fit(directions: Tensor, first: Tensor, presence: Tensor, count: int) -> Tensor:
    """Fit the cACGMM from mixture weights (class, frame), whose last class is the noise."""

    def rule(iteration: int, posteriors: Tensor, _: Tensor) -> Tensor:
        if iteration == 0:
            return first + 0.01
        return avg_pool1d(posteriors[0].mean(0), 5, 1, 2, count_include_pad=False) + 0.01

    saliency = torch.cat([presence.expand(-1, -1, len(first) - 1, -1), 1.05 - presence], 2)
    points = cacgmm.Points.of(directions, guided.LARGEST_EXPONENT)
    return cacgmm.fit(points, first, rule, count, saliency).posteriors


def _are_talkers(activity: Tensor) -> Tensor:
    """An echo never leads, since its talker is louder. Babble is faint, and never stops."""
    level = avg_pool1d(activity, 61, 1, 30)
    peaks = level.topk(min(100, level.shape[-1])).values.mean(-1)
    leading = ((level >= level.amax(0)) * activity).sum(-1) / activity.sum(-1)
    is_background = (level.quantile(0.25, -1) > 0.05 * peaks) & (
        peaks < (0.45 * peaks.max()).clamp_min(0.135)
    )
    return (leading > LEAST_LEADING) & ~is_background & (peaks > LEAST_PEAK)


def find_seats(spectrum: Tensor) -> Seats:
    """From complex (freq, channel, frame), dereverberated."""
    directions, audible = guided.directions_of(spectrum), _speech_presence(spectrum)
    total, n_frames = (directions @ (1.05 - audible).mT)[0, ..., 0], spectrum.shape[-1]
    nobody = Seats(torch.zeros(0, n_frames), total.new_zeros(0, *total.shape).cpu(), total.cpu())
    if n_frames < 3 * STRETCH:
        return nobody
    white = guided.directions_of(whitening(total).to(spectrum) @ spectrum)
    loudness = avg_pool1d(audible.mean(1)[0], STRETCH)[0]
    seeds = _seeds(_signatures(white, audible), loudness).to(total)
    del white
    if not len(seeds):
        return nobody
    prior = seeds.repeat_interleave(STRETCH, 1)
    prior = torch.nn.functional.pad(prior, (0, n_frames - prior.shape[-1]))
    sums = ((prior * audible) @ directions.mT)[0].transpose(0, 1)
    prior = merged(sums, total, SAME_CLASS).to(prior) @ prior
    for count in N_ITERATIONS:
        prior = torch.cat([prior, prior.new_ones(1, n_frames)])
        shares = _fit(directions, prior, audible, count)[:, :, :-1] * audible
        prior = shares[0].mean(0)
        clear = avg_pool1d(prior, 9, 1, 4) > 0.5 * avg_pool1d(audible.mean(1)[0], 9, 1, 4)
        sums = ((clear * audible) @ directions.mT)[0].transpose(0, 1)
        groups = merged(sums, total, SAME_CLASS).to(prior)
        groups = groups[groups @ (clear * prior).sum(-1) > 5]
        if len(groups):
            groups = groups[_are_talkers(groups @ prior)]
        if not len(groups):
            return nobody
        activity, sums = groups @ prior, torch.tensordot(groups, sums, 1)
        prior = activity * (groups @ clear.to(prior) + 0.1)
    return Seats(activity.cpu(), sums.cpu(), total.cpu())
