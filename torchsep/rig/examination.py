"""Examine a batch (batch, channel, time) on its device, and fetch what was found at once."""

from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.dsp.levels import power_of
from torchsep.dsp.stft import Grid
from torchsep.rig import health, mixing
from torchsep.rig.features import (
    N_BINS,
    POOL,
    SHORTEST,
    Effort,
    Features,
    features_of,
    picked,
    thinned_spectrum,
)
from torchsep.rig.lags import Lags, fit_lags
from torchsep.rig.links import Links, find_links
from torchsep.runtime.devices import fetched

DEAD = 1e-5  # of the loudest channel's amplitude, and of a channel's that is no multiple of it
EXCERPT = 32  # samples; a few hundred of these show the channels' levels
MEMORY = 0.7  # the share of a link's earlier echoes that each examination keeps


class Known(NamedTuple):
    """What an examination learns of a recording, for the next."""

    parents: Tensor  # (batch, link), or -1
    echoes: Tensor  # (batch, link, freq)
    is_related: Tensor  # (batch, channel, other)
    is_drifting: Tensor  # (batch, channel, other)
    habits: Tensor  # (batch, channel, 3)
    is_out: Tensor  # (batch, channel), at the end

    @classmethod
    def nothing(cls, audio: Tensor) -> "Known":
        batch, n_channels = audio.shape[:2]
        flags = audio.new_zeros(batch, n_channels, n_channels, dtype=torch.bool)
        parents = audio.new_full((batch, n_channels - 1), -1, dtype=torch.long)
        echoes = audio.new_zeros(*parents.shape, N_BINS, dtype=torch.cfloat)
        habits = audio.new_zeros(batch, n_channels, 3, dtype=torch.long)
        return cls(parents, echoes, flags, flags, habits, flags[..., 0])


# By name, with the batch first. Times are on the clock of each link's parent, and frames on that of
# the channel from which the links lead.
Found = dict[str, Tensor]


def examine(
    audio: Tensor, grid: Grid, effort: Effort, known: Known, new: slice
) -> tuple[Found, Known]:
    """Only the `new` frames are remembered. Those around them overlap with other examinations."""
    gains, is_one_signal = signal_gains(audio)
    found = {"is_dead": gains == 0, "is_one_signal": is_one_signal}
    if audio.shape[-1] < SHORTEST * grid.sample_rate:
        return found, known
    features = features_of(audio, gains, grid, effort)
    links = find_links(features, effort, known.parents)
    parents = torch.where(links.is_idle, known.parents, links.parents)  # a pause forgets nothing
    echoes = known.echoes * (parents == known.parents).unsqueeze(-1)
    is_drifting = known.is_drifting[:, 1:].gather(-1, links.parents.unsqueeze(-1))[..., 0]
    lags, fresh = fit_lags(features, links, effort, echoes, is_drifting)
    found |= lags._asdict() | {"parents": torch.where(links.is_idle, -1, links.parents)}
    echoes = MEMORY * echoes + fresh[:, :, new.start // POOL : new.stop // POOL].sum(2)
    is_related = known.is_related | links.is_related
    known = known._replace(parents=parents, echoes=echoes, is_related=is_related)
    if not effort.watches:
        return found, known

    frames, thinned, shifts = _frames(features), features.thinned, torch.zeros_like(features.levels)
    if effort.is_needed(lags.offsets.abs() + lags.drifts.abs() + lags.sizes.abs().sum(-1)):
        shifts = _shifts(links, lags, shifts.shape[-1], grid)
        frames = _aligned_frames(frames, shifts / grid.hop)
        if effort.compares:
            thinned = thinned_spectrum(_aligned_samples(audio, shifts, grid), gains, grid, effort)
    outages = health.find_outages(frames, is_related, known.habits, known.is_out, new, effort)
    is_live = frames.is_sounding & ~outages.is_doubted & is_related.any(-1, keepdim=True)
    heights, lengths = health.find_gain_steps(frames.levels, is_live, effort)
    is_void = outages.is_void & ~links.is_related.any(-1)
    found |= {"is_out": outages.is_out, "is_void": is_void, "pauses": outages.pauses}
    found |= {"gain_heights": heights, "gain_lengths": lengths}
    if effort.compares:
        is_live = frames.is_inside & ~outages.is_out & ~is_void.unsqueeze(-1)
        found |= _compared(thinned, heights.cumsum(-1), is_live, shifts, effort)
        found["levels"] = found["levels"] - 20 * gains.clamp_min(1e-37).log10()
    is_out = outages.is_out[..., : max(1, new.stop)][..., -1]
    return found, known._replace(habits=outages.habits, is_out=is_out)


def signal_gains(audio: Tensor) -> tuple[Tensor, Tensor]:
    """Find the gains (batch, channel) to a peak of about one, or zero for a channel that is dead.

    Also say whether every channel is dead or a multiple of one.
    """
    period = EXCERPT * min(32, 2 + audio.shape[-1] // (512 * EXCERPT))
    rows = audio.unfold(-1, min(EXCERPT, audio.shape[-1]), period).flatten(-2).float()
    peaks = rows.abs().amax(-1)
    gains = peaks.clamp_min(1e-37).reciprocal()
    rows = rows * gains.unsqueeze(-1)
    is_there = rows != 0
    counts = is_there.sum(-1, keepdim=True).clamp_min(1)
    rows = (rows - rows.sum(-1, keepdim=True) / counts) * is_there
    powers = rows.square().sum(-1)
    is_live = (peaks > DEAD * peaks.amax(-1, keepdim=True)) & (powers > DEAD**2 * counts[..., 0])
    # Plain sums, since a matrix product over a long signal rounds too much.
    power, first = (powers * is_live).max(-1, keepdim=True)
    crosses = (rows * rows.gather(1, first.unsqueeze(-1).expand(-1, -1, rows.shape[-1]))).sum(-1)
    is_multiple = crosses.square() >= (1 - 4 * DEAD) * power * powers
    return gains * is_live, (is_multiple | ~is_live).all(-1)


def _frames(features: Features) -> health.Frames:
    """A batch's padding, and any silence before it, lies outside."""
    is_sounding = features.is_sounding
    n_later = is_sounding.any(1, keepdim=True).flip(-1).cumsum(-1).flip(-1)
    is_inside = (n_later > 0).expand_as(is_sounding)
    return health.Frames(features.levels, features.onsets, is_sounding, is_inside)


def _shifts(links: Links, lags: Lags, n_frames: int, grid: Grid) -> Tensor:
    """Add up the links' lags, each on its parent's clock, as (batch, channel, frame)."""
    paths = links.paths()
    times = torch.arange(n_frames, device=paths.device) * grid.hop
    above = (paths @ lags.at(times)).gather(1, links.parents[..., None].expand(-1, -1, n_frames))
    return paths @ lags.at(times + above)


def _aligned_frames(frames: health.Frames, shifts: Tensor) -> health.Frames:
    """Put them on one clock. Where a channel lost frames, it has none."""
    places = (shifts + torch.arange(shifts.shape[-1], device=shifts.device)).round().long()
    places = torch.where(places == places.cummax(-1).values, places, -1)
    channels = torch.arange(shifts.shape[1], device=shifts.device).expand(shifts.shape[:2])
    return health.Frames(*(picked(values, channels, places) for values in frames))


def _aligned_samples(audio: Tensor, shifts: Tensor, grid: Grid) -> Tensor:
    """Move each hop by its whole number of samples."""
    starts = shifts.round().long() + grid.hop * torch.arange(shifts.shape[-1], device=audio.device)
    starts = (starts + grid.hop).clamp(0, audio.shape[-1] + grid.hop)
    places = starts.unsqueeze(-1) + torch.arange(grid.hop, device=audio.device)
    return pad(audio, (grid.hop, grid.hop)).gather(-1, places.flatten(-2)[..., : audio.shape[-1]])


def _compared(
    spectrum: Tensor, turned: Tensor, is_live: Tensor, shifts: Tensor, effort: Effort
) -> Found:
    """Compare the channels where all are live, less the dB by which they were `turned` up."""
    is_kept = is_live.sum(-1) >= POOL
    is_common = (is_live | ~is_kept.unsqueeze(-1)).all(1, keepdim=True)
    is_kept = is_kept & (is_common.sum(-1) >= POOL)
    weights = 10 ** (turned / -20) * (is_common & is_kept.unsqueeze(-1))
    powers = (power_of(spectrum).sum(-1) * weights.square()).sum(-1) + 1e-20
    found = {"is_compared": is_kept, "levels": 10 * powers.log10()}
    spectrum = spectrum * (weights * powers.rsqrt().unsqueeze(-1)).unsqueeze(-1)
    is_processed = is_copy = torch.zeros_like(is_kept)
    if spectrum.shape[1] > 2:
        is_late = _is_late_alone(shifts, is_kept)
        is_processed, is_copy = mixing.find_derived(spectrum, is_kept, is_late, effort)
    found |= {"is_processed": is_processed, "is_copy": is_copy}
    if effort.unmixes:
        is_kept = is_kept & ~is_processed & ~is_copy
        spectrum = spectrum * is_kept[..., None, None] if spectrum.shape[1] > 2 else spectrum
        found["unmixing"], found["is_matrixed"] = mixing.find_unmixing(spectrum, is_kept, effort)
    return found


def _is_late_alone(shifts: Tensor, is_kept: Tensor) -> Tensor:
    """Mark a channel that has an offset of its own, is behind another, and drifts with it."""
    ends, is_other = shifts[..., :: shifts.shape[-1] - 1], is_kept.unsqueeze(1)
    first, last = (ends.unsqueeze(2) - ends.unsqueeze(1)).unbind(-1)
    is_alone = ((first == 0) & is_other).sum(-1) == 1
    return is_alone & ((first > 0) & ((first - last).abs() < 0.1) & is_other).any(-1)


def on_the_host(found: Found) -> list[SimpleNamespace]:
    """Fetch it all with one wait, as arrays for each item."""
    rows = [values.reshape(len(values), -1).float() for values in found.values()]
    whole = fetched(torch.cat(rows, 1)).numpy()
    parts = np.split(whole, np.cumsum([row.shape[1] for row in rows[:-1]]), 1)
    arrays = [
        part.reshape(values.shape).astype(bool if values.dtype == torch.bool else float)
        for values, part in zip(found.values(), parts, strict=True)
    ]
    items = zip(*arrays, strict=True)
    return [SimpleNamespace(**dict(zip(found, item, strict=True))) for item in items]
