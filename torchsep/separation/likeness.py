"""Describe the outputs of a rough separation: what each holds, and how alike any two are.

A true source has harmonics of its own, pauses, and a direct path. An echo, or a talker's other
posture, repeats the harmonics and onsets of another output. Noise has neither.
`CountingNetwork` takes these measures in their order here, and must be trained anew if one changes.

    masks   (output, freq, frame); the last output is what is left over
    traits  (output,)
    pairs   (output, other)
"""

from dataclasses import dataclass, field
from itertools import pairwise

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, normalize, pad

from torchsep.dsp import levels, voice, voiceprints
from torchsep.separation.observation import Observation, masked_spectra, synthesised

TOP = 4000.0  # Hz, which any sample rate reaches
EDGES = 60.0, 400.0, 800.0, 1400.0, 2500.0, TOP  # of the bands
HARMONIC, DIRECT = 1500.0, 300.0  # Hz; pitch is judged below one, and directions above the other
COMPRESSION, LOUDEST, FLOOR = 0.6, 12, 0.2  # of magnitudes; frames; the quantile that is noise
NEAR = 2, 4, 7  # frames, over which a direction is followed
TINY = 1e-6


@dataclass
class Description:
    traits: dict[str, Tensor] = field(default_factory=dict)
    pairs: dict[str, Tensor] = field(default_factory=dict)

    def compare(self, name: str, values: Tensor, lag: int = 0) -> None:
        """Add the cosines between (output, ..., frame), with one of each pair `lag` frames late."""
        cosines = _cosines(values, pad(values, (lag, -lag)))
        self.pairs |= {name: cosines} | ({f"{name}, ahead": cosines.T} if lag else {})

    def by_pair(self) -> Tensor:
        """Give (output, other, feature), with the traits of both."""
        traits = torch.stack([*self.traits.values()], -1)
        both = torch.broadcast_tensors(traits[:, None], traits[None])
        return torch.cat([*both, torch.stack([*self.pairs.values()], -1)], -1)


class Judge:
    """Describes any masks of one mixture. `directions` are its (freq, entry, frame) up to `TOP`."""

    def __init__(self, observation: Observation, directions: Tensor) -> None:
        self._observation, grid, n_bins = observation, observation.grid, len(directions)
        self._power = power = observation.power[0, 0, :n_bins] + 1e-8
        self._loudness = power ** (COMPRESSION / 2)
        hertz = torch.arange(n_bins, device=power.device) * grid.bin_width
        bands = [(hertz >= low) & (hertz < high) for low, high in pairwise(EDGES)]
        self._bands = torch.stack(bands).to(power)
        self._in_bands = self._bands @ self._loudness
        floor = levels.quantile_where(observation.active[0, 0] > 0, power, FLOOR)
        self._snr = (power / (floor + 1e-3 * power.mean(-1, keepdim=True)) + 0.1).log()

        self._bins = bins = slice(grid.bins_below(DIRECT), n_bins, 2)
        self._points, self._saliency = directions[bins], observation.saliency[0, bins]
        self._mean = self._points.sum(-1, keepdim=True) / observation.n_active[0]
        onsets = (power / (power + pad(power, (1, -1))))[bins, None].square() * self._saliency
        signatures = normalize(((self._points - self._mean) * onsets).flatten(0, 1), dim=0)
        self._near = [(signatures * pad(signatures, (lag, -lag))).sum(0) for lag in NEAR]
        self._signatures = signatures

    def described(self, masks: Tensor, steered: Tensor) -> Description:
        """`steered` is each source's direct path (freq, source, entry), as it was searched for."""
        found, loudness = Description(), masks * self._loudness
        frames = (in_bands := self._bands @ loudness).sum(1)
        shares = frames / _raised(self._in_bands.sum(0))  # (output, frame)
        self._activity(found, masks, loudness, in_bands, shares)
        self._harmonics(found, masks, shares)
        self._places(found, masks, steered, shares)
        self._voices(found, masks, shares)
        return found

    def _activity(
        self, found: Description, masks: Tensor, loudness: Tensor, in_bands: Tensor, shares: Tensor
    ) -> None:
        frames, whole = in_bands.sum(1), self._in_bands.sum(0)
        rising, mean = whole / (whole + pad(whole, (1, -1))), frames.mean(1) + TINY
        parts = _centred(in_bands / _raised(self._in_bands))
        energies = (masks.square() * self._power).sum((1, 2))
        spread = (in_bands.sum(2) / self._in_bands.sum(1) + 1e-3).log()
        found.traits |= {f"band {n}": band for n, band in enumerate(_centred(spread).T[1:])}
        found.traits |= {
            "is left over": torch.eye(len(masks), dtype=masks.dtype, device=masks.device)[-1],
            "power": (energies / energies.sum() + 1e-4).log(),
            "frames won": (shares > 0.45).sum(1).to(shares).log1p(),
            "best share": avg_pool1d(shares, 5, 1, 2).amax(1),
            "swing": (frames.std(1) / mean + 0.05).log(),
            "modulation": (frames.diff().abs().mean(1) / mean + 0.01).log(),
            "snr": _mean(self._snr.flatten(), loudness.flatten(1)),
            "rise": _mean(rising, frames) - _mean(rising, whole),
            "bands agree": torch.cosine_similarity(parts[:, :2].sum(1), parts[:, 3:].sum(1)),
        }
        found.compare("onsets", in_bands.diff())
        found.compare("late onsets", in_bands.diff(), 1)
        found.compare("late envelopes", _centred(in_bands), 1)
        found.compare("phrases", avg_pool1d(frames.square(), 15, 1, 7))
        found.compare("masks", masks * self._loudness.sqrt())

    def _harmonics(self, found: Description, masks: Tensor, shares: Tensor) -> None:
        grid = self._observation.grid
        low, loudness = (x[..., : grid.bins_below(HARMONIC), :].mT for x in (masks, self._loudness))
        ripple = voice.ripple_of(low**COMPRESSION * loudness, grid)
        of_masks = voice.ripple_of(low, grid) * (loudness - voice.ripple_of(loudness, grid))
        (fits, periods), (mask_fits, _) = (voice.period_fits(x, grid) for x in (ripple, of_masks))
        heights, best = fits.max(-1, keepdim=True)
        heights, sizes = heights[..., 0], ripple.abs().sum(-1) + TINY
        mask_size = of_masks.abs().sum((1, 2)) + TINY
        found.traits |= {
            "harmonicity": heights.sum(1) / sizes.sum(1),
            "best harmonicity": (heights / _raised(sizes)).topk(LOUDEST).values.mean(1),
            "harmonic masks": mask_fits.amax(-1).sum(1) / mask_size,
            "masks in tune": mask_fits.gather(-1, best).sum((1, 2)) / mask_size,
            "steadiness": _cosines(ripple.mT, pad(ripple.mT, (3, -3))).diagonal(),
        }
        found.compare("harmonics", ripple.mT)
        found.compare("late harmonics", ripple.mT, 1)

        voiced = (heights - 0.3 * sizes).clamp_min(0)
        peaks = normalize((fits / sizes[..., None]).clamp_min(0) ** 3, dim=-1)
        agreement = torch.einsum("itp,jtp->ijt", peaks, peaks)
        both = voiced[:, None].minimum(voiced)
        unit = voiced.mean(1).sum() + TINY
        found.pairs |= {
            "pitch": _mean(agreement, both),
            "one pitch": ((agreement * both).sum(-1) / unit + 0.05).log(),
            "two pitches": (((1 - agreement).clamp_min(0) ** 2 * both).sum(-1) / unit + 0.05).log(),
        }
        pitches = (grid.sample_rate / (best[..., 0] + periods.start).to(fits)).log2()
        usual = (voice.pitch_histograms(pitches) * (voiced * shares)[..., None]).sum(1)
        found.compare("usual pitches", usual.sqrt())

    def _places(self, found: Description, masks: Tensor, steered: Tensor, shares: Tensor) -> None:
        weights = masks.transpose(0, 1)[self._bins] * self._saliency
        matrices = weights @ self._points.mT / (weights.sum(-1, keepdim=True) + TINY)
        aimed = self._observation.n_channels * steered[self._bins]
        own, wanted = ((x - self._mean.mT).transpose(0, 1) for x in (matrices, aimed))
        directness = _cosines(own, pad(wanted, (0, 0, 0, 0, 0, 1)))
        found.traits["directness"] = directness.diagonal()
        found.traits["narrowness"] = (own.square().mean((1, 2)) + 1e-4).log()
        found.pairs |= {"direct path": directness, "direct path, ahead": directness.T}
        found.compare("matrices", own)

        # One who walks leaves an output by the direction at which they enter the next.
        won, links, counts = shares**4, [], []
        for lag, cosines in zip(NEAR, self._near, strict=True):
            links.append((won * cosines) @ pad(won, (lag, -lag)).T)
            counts.append(won @ pad(won, (lag, -lag)).T)
        link, count = (torch.stack([*x, *(y.T for y in x)]).sum(0) for x in (links, counts))
        near = link / (count + 0.02)
        far = (won @ self._signatures.T).square().sum(1) - won.square().sum(1)
        far = far / (won.sum(1).square() - won.square().sum(1) + 0.02)
        scales = (near.diagonal().abs() + 0.005).rsqrt()
        found.traits |= {"near": scales.log(), "drift": (far * scales.square()).clamp(-1, 2)}
        found.pairs["handover"] = (near * scales * scales[:, None]).clamp(-1, 2)
        found.pairs["handovers"] = (count + 0.02).log()

    def _voices(self, found: Description, masks: Tensor, shares: Tensor) -> None:
        observation, grid, n_bins = self._observation, self._observation.grid, masks.shape[1]
        first = observation.unscaled[:, :1, :n_bins]
        spectra = masked_spectra((masks * shares[:, None])[None], first)
        waveforms = synthesised(spectra, grid, observation.length, None)[0]
        mels = voice.mel_powers(waveforms, grid.sample_rate)
        samples = voiceprints.sample_of(mels[:, : voice.bands_at(round(2 * TOP))])
        scores = voiceprints.scores(samples, samples, voiceprints.HEARD)
        found.pairs["voices"] = (scores + scores.T) / 2
        means = _centred(samples.mean(1))
        found.pairs["timbres"] = ((means[:, None] - means).square().mean(-1) + 0.05).log()


def _cosines(first: Tensor, second: Tensor) -> Tensor:
    return normalize(first.flatten(1)) @ normalize(second.flatten(1)).T


def _centred(values: Tensor) -> Tensor:
    return values - values.mean(-1, keepdim=True)


def _raised(values: Tensor) -> Tensor:
    """Make a divisor (..., frame), by which quiet frames count for little."""
    return values + 0.2 * values.mean(-1, keepdim=True)


def _mean(values: Tensor, weights: Tensor) -> Tensor:
    return (values * weights).sum(-1) / (weights.sum(-1) + TINY)
