"""Say where strong noise or echo is left in the images, and which option takes it out.

Each image has pauses, even where the mixture has none. Noise is what fills them, and the room sets
how fast the level can fall into one.
"""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, pad

from torchsep.dsp import levels, voice
from torchsep.runtime.devices import fetched, holds_values
from torchsep.runtime.precision import full_precision
from torchsep.separation.configuration import SeparatorConfig

NOISE = "strong noise stays in the images; noise=True (--noise) takes it out"
ECHO = "strong echo stays in the images; dereverberate=True (--dereverberate) takes it out"
# Limits on what is measured here. In simulated clips they mean about 12 dB, and 0.55 s.
LEAST_SNR, LONGEST_DECAY = 19.0, 0.58
ECHO_ALONE = 11.5  # the SNR times the decay is above this where only echo fills the pauses
FALL = 9  # frames, over which a decay is measured


@torch.no_grad()
def advice_for(images: Tensor, config: SeparatorConfig) -> list[str | None]:
    """Advise on each of (batch, source, channel, time), with one wait for the device."""
    if not holds_values(images) or images.shape[-1] < config.sample_rate:
        return [None] * len(images)
    with full_precision(images.device):
        measures = fetched(_measured(images[:, :, :2].float(), config.sample_rate))
    found = []
    for snr, decay in measures.tolist():
        is_noisy = snr < LEAST_SNR and not snr * decay > ECHO_ALONE
        lines = [NOISE] if is_noisy and not config.noise else []
        lines += [ECHO] if decay > LONGEST_DECAY and not config.dereverberate else []
        found.append(". Also, ".join(lines) or None)
    return found


def _measured(images: Tensor, sample_rate: int) -> Tensor:
    """Give (batch, 2): the SNR in dB, and the seconds in which sound falls by 60 dB, or NaN."""
    peaks = images.abs().amax((1, 2, 3), keepdim=True).clamp_min(1e-30)
    mels = voice.mel_powers(images / peaks, sample_rate)[..., 2:27, :]
    bands = avg_pool1d(mels.unflatten(-2, (-1, 5)).sum(-2).flatten(1, 2), 3, 1)
    floors = levels.noise_floor(bands, 0.05)
    means = bands.sum(-1, keepdim=True) / bands.sign().sum(-1, keepdim=True)
    snrs = 10 * (means.sum((1, 2)) / floors.sum((1, 2))).log10()
    later = pad(bands, (-FALL, FALL))
    is_loud = ((bands > means / 2) & (bands > 100 * floors) & (later > 0)).flatten(1)
    falls = levels.quantile_where(is_loud, 10 * (bands / later).log10().flatten(1), 0.9)[:, 0]
    decays = (60 * FALL * voice.WINDOW / 2 / falls).where(is_loud.sum(1) > 5 * FALL, torch.nan)
    return torch.stack([snrs, decays], 1)
