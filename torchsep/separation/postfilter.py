"""Move the low band's points between images, by what a source's own sound says of them.

Most error lies below 1 kHz, where directions say least. There a source follows the pitch and the
onsets of its upper harmonics, which are separated well, and rumble follows nobody. A small network
weighs that against each point's present shares. The images' sum does not change.
`python -m benchmarks.fitting.postfilter` trains it.

    spectra    complex (batch, image, channel, freq, frame)
    transfers  (batch, taker, giver, freq, frame): the share of one image that goes to another
"""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchsep.dsp import voice
from torchsep.dsp.levels import power_of
from torchsep.dsp.stft import Grid, stft
from torchsep.runtime.networks import trained
from torchsep.separation.configuration import SeparatorConfig
from torchsep.separation.observation import Recording, synthesised

WINDOW = 0.128  # seconds
CHANGED, HARMONICS, UPPER = 1000.0, (350.0, 1800.0), (700.0, 3500.0)  # Hz
N_FEATURES, WIDTH = 16, 20
DILATIONS = (1, 1), (2, 1), (4, 2), (8, 1), (16, 3), (1, 1)  # in bins and frames
SHARPNESS = 25.0  # with which a frame's likeliest pitches are preferred


class PostfilterNetwork(nn.Module):
    """Dilated convolutions over each image's features, beside the mean of all images'."""

    def __init__(self) -> None:
        super().__init__()
        self.first, self.last = nn.Conv2d(N_FEATURES, WIDTH, 1), nn.Conv2d(WIDTH, 3, 1)
        self.contexts = nn.ModuleList(nn.Conv2d(WIDTH, WIDTH, 3, 1, d, d) for d in DILATIONS)
        self.others = nn.ModuleList(nn.Conv2d(WIDTH, WIDTH, 1) for _ in DILATIONS[1::2])

    def forward(self, features: Tensor, active: Tensor) -> Tensor:
        """Turn (batch, image, feature, freq, frame) into transfers. `active` is zero in padding."""
        shape, planes = features.shape[:2], features.flatten(0, 1)
        active = active.repeat_interleave(shape[1], 0)
        hidden = self.first(planes.contiguous(memory_format=torch.channels_last))
        for index, context in enumerate(self.contexts):
            if index % 2:
                mean = hidden.relu().unflatten(0, shape).mean(1)
                hidden = hidden + self.others[index // 2](mean).repeat_interleave(shape[1], 0)
            hidden = hidden + context(hidden.relu() * active)
        outputs = (self.last(hidden.relu()) / 4).tanh().unflatten(0, shape)
        to_loud, to_all, from_all = outputs.unbind(2)
        shares = (features[:, :, 0] + 1) / 2
        offers = shares[:, :, None] / (1.01 - shares[:, None]) * to_loud[:, None]
        offers = offers + (to_all[:, None] + from_all[:, :, None]) / shape[1]
        eye = torch.eye(shape[1], dtype=offers.dtype, device=offers.device)[..., None, None]
        return offers - eye * offers.sum(1, keepdim=True)


def filtered(recording: Recording, images: Tensor, config: SeparatorConfig) -> Tensor:
    """Improve images (batch, source, channel, time). What was dereverberated may come back."""
    n_talkers, every = images.shape[1] - config.noise, with_rest(recording, images, config)
    if every.shape[1] == 1:
        return images
    grid = grid_for(recording.sample_rate)
    spectra = stft(every, grid)[..., : grid.bins_below(UPPER[1]), :]
    features, active = features_of(spectra, grid, config.noise, config.dereverberate)
    transfers = trained(PostfilterNetwork, features)(features, active).unsqueeze(3)
    low = spectra[..., : features.shape[-2], :]
    count = n_talkers if config.dereverberate else images.shape[1] - 1
    first, *rest = (transfers[:, :count, n] * low[:, n, None] for n in range(every.shape[1]))
    changes = synthesised(sum(rest, first), grid, images.shape[-1], recording.valid)
    if config.dereverberate:
        return images + pad(changes, (0, 0, 0, 0, 0, int(config.noise)))
    return images + torch.cat([changes, -changes.sum(1, keepdim=True)], 1)


def grid_for(sample_rate: int) -> Grid:
    return Grid.from_seconds(sample_rate, WINDOW, WINDOW / 2)


def with_rest(recording: Recording, images: Tensor, config: SeparatorConfig) -> Tensor:
    """Make the last image all that is no talker's, if there is any such."""
    if not config.dereverberate:
        return images
    talkers = images[:, : images.shape[1] - config.noise]
    return torch.cat([talkers, (recording.waveform - talkers.sum(1)).unsqueeze(1)], 1)


def features_of(
    spectra: Tensor, grid: Grid, has_noise: bool, is_dry: bool
) -> tuple[Tensor, Tensor]:
    """Give the network's input, of which the first feature is each image's share."""
    n_bins, powers = grid.bins_below(CHANGED), power_of(spectra).sum(2)
    own, low = powers[..., :n_bins, :], spectra[..., :n_bins, :]
    whole = low.sum(1, keepdim=True)
    mixture, rest = power_of(whole).sum(2), power_of(whole - low).sum(2)
    active = mixture.detach().amax(2, keepdim=True).sign()

    def mean(planes: Tensor) -> Tensor:
        return (planes * active).sum(-1, keepdim=True) / active.sum(-1, keepdim=True).clamp_min(1)

    level = mean(mixture).mean(2, keepdim=True) + 1e-12
    own, rest, mixture = own / level + 1e-4, rest / level + 1e-4, mixture / level + 2e-4
    shares = own / own.sum(1, keepdim=True)

    powers = powers / level
    upper = (powers[..., slice(*map(grid.bins_below, UPPER)), :] + 1e-8).pow(0.4).sum(2, True)
    all_upper = upper.sum(1, keepdim=True)
    onsets = upper / (all_upper + 0.1 * mean(all_upper) + 1e-6)
    combs, weights = _combs(powers, grid, n_bins), mixture.pow(0.3)

    def agreement(cue: Tensor) -> Tensor:
        """Over the whole clip, it is negative in bins that hold another's sound."""
        centred = (cue - cue.mean(1, keepdim=True)) * (shares - 1 / shares.shape[1])
        return mean(centred * weights) / (mean(weights) + 1e-6)

    hertz = torch.arange(n_bins, dtype=own.dtype, device=own.device)[:, None] * grid.bin_width
    is_last = torch.eye(own.shape[1], dtype=own.dtype, device=own.device)[-1, :, None, None]
    features = [
        2 * shares - 1,
        own.log() / 3 + 0.7,
        rest.log() / 3 + 0.5,
        4 * (own * rest).sqrt() / (own + rest) - 1,
        (mixture - own - rest) / (own * rest).sqrt(),  # whether they are in phase
        (own / (mean(mixture) + 1e-4)).pow(0.3) * 2 - 1,
        4 * onsets - 1,
        (upper / (mean(upper) + 1e-6) + 0.1).log(),
        3 * combs,
        15 * agreement(onsets),
        15 * agreement(combs),
        (mean(mixture) + 1e-4).log() - mean(mixture.log()) - 1.5,  # rumble is steady
        3 * mean(shares) - 1,
        (hertz / 300 + 0.1).log(),
        2 * has_noise * (is_last - 0.25),
        2 * is_dry * (is_last - 0.25),
    ]
    return torch.stack(torch.broadcast_tensors(*features), 2), active


def _combs(powers: Tensor, grid: Grid, n_bins: int) -> Tensor:
    """Continue each image's upper harmonics down through the lowest bins."""
    first, last = map(grid.bins_below, HARMONICS)
    ripple = voice.ripple_of((powers[..., first:last, :] + 1e-8).pow(0.3).mT.flatten(0, 1), grid)
    fits, periods = voice.period_fits(pad(ripple, (first, 0)), grid)
    fits = fits / ((ripple.square().sum(-1, keepdim=True) + 1e-6) * (last - first)).sqrt()
    bins, lags = (
        torch.arange(*ends, dtype=fits.dtype, device=fits.device)
        for ends in ((n_bins,), (periods.start, periods.stop))
    )
    teeth = (2 * math.pi / grid.size * lags[:, None] * bins).cos()
    return (((SHARPNESS * fits).softmax(-1) * 3 * fits) @ teeth).mT.unflatten(0, powers.shape[:2])
