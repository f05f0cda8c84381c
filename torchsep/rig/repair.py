"""Channel repair: put the channels on one clock and unmix them, and undo that on images."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.dsp import wpe
from torchsep.dsp.linalg import best_assignment
from torchsep.dsp.resampling import warped
from torchsep.dsp.stft import Grid, istft, stft
from torchsep.dsp.times import Span
from torchsep.rig.findings import Rig

PREDICTION_WINDOW = 0.128


class Repair:
    """One recording (channel, time) with a flawed rig, on its way to the method and back.

    `aligned` holds all that any kept channel heard, on the reference's clock. Within it lie the
    span that each of them `covered`, and the one `common` to all. `repaired` is the method's
    channels: as long as the recording, and silent outside the common span.
    """

    def __init__(self, mixture: Tensor, rig: Rig, sample_rate: int) -> None:
        self.rig, self.sample_rate, self.dtype = rig, sample_rate, mixture.dtype
        self.mixture = mixture.to(torch.promote_types(mixture.dtype, torch.float32))
        length, spans = mixture.shape[-1], {}
        for channel in rig.kept:
            late, pace = rig.offsets[channel] * sample_rate, 1 + 1e-6 * rig.drifts[channel]
            spans[channel] = Span(math.ceil(-late / pace), math.floor((length - late) / pace))
        starts, stops, _ = zip(Span(0, length), *spans.values(), strict=True)
        self._whole, start = Span(min(starts), max(stops)), min(max(starts), length)
        stop = max(min(stops), start)
        self.aligned = on_one_clock(self.mixture, rig, sample_rate, self._whole)
        self.covered = {channel: span.after(min(starts)) for channel, span in spans.items()}
        self.common = Span(start, stop).after(min(starts))
        self._heard = pad(self.aligned[:, self.common.samples], (start, length - stop))
        self.repaired = mixed(self._heard, rig)

    def unmixed(self, images: Tensor) -> Tensor:
        """Turn images (source, channel, time) of `repaired` into images of `aligned`."""
        rig, heard = self.rig, self._heard
        if rig.matrix is not None:
            inverse = torch.linalg.inv(torch.tensor(rig.matrix, dtype=torch.float64))
            images = inverse.to(images.dtype).to(images.device) @ images
        whole = images.new_zeros(len(images), *heard.shape)
        whole[:, list(rig.kept)] = images
        if rig.derived:
            known, wanted = heard[list(rig.kept)], heard[list(rig.derived)]
            whole[:, list(rig.derived)] = _predicted(images, known, wanted, self.sample_rate)
        return pad(whole, (-self._whole.start, self._whole.stop - heard.shape[-1]))

    def on_own_clocks(self, images: Tensor) -> Tensor:
        """Turn images (source, channel, time) of `aligned` into images of the recording."""
        rig, rows = self.rig, []
        for row, late, ppm in zip(images.unbind(1), rig.offsets, rig.drifts, strict=True):
            pace = 1 + 1e-6 * ppm
            first = -late * self.sample_rate / pace - self._whole.start
            rows.append(warped(row, first, 1 / pace - 1, self.mixture.shape[-1]))
        return torch.stack(rows, 1)


def on_one_clock(
    audio: Tensor, rig: Rig, sample_rate: float, span: Span, channels: Sequence[int] = ()
) -> Tensor:
    """Resample (channel, time), or some `channels`, to a span of the reference's clock."""
    rows = []
    for channel in channels or range(len(audio)):
        sto, sro = rig.offsets[channel] * sample_rate, 1e-6 * rig.drifts[channel]
        rows.append(warped(audio[channel], sto + (1 + sro) * span.start, sro, span.length))
    return torch.stack(rows)


def mixed(audio: Tensor, rig: Rig) -> Tensor:
    """Make the method's channels from (channel, time) on one clock: all, or the kept ones."""
    kept = audio if len(rig.kept) == len(audio) else audio[list(rig.kept)]
    return kept if rig.matrix is None else audio.new_tensor(rig.matrix) @ kept


def mixing_matrix(rig: Rig, dtype: torch.dtype) -> Tensor:
    """Write `mixed` as a matrix (method's channel, caller's channel), on the CPU."""
    picking = torch.eye(len(rig.offsets), dtype=dtype)[list(rig.kept)]
    return picking if rig.matrix is None else torch.tensor(rig.matrix, dtype=dtype) @ picking


def _predicted(images: Tensor, known: Tensor, wanted: Tensor, sample_rate: int) -> Tensor:
    """Pass images through the filters that best make the `wanted` channels from the `known`."""
    grid = Grid.from_seconds(sample_rate, PREDICTION_WINDOW, PREDICTION_WINDOW / 2)
    scale = known.detach().abs().amax(-1, keepdim=True).clamp_min(1e-30)
    given, target = (stft(x.detach(), grid).transpose(0, 1).cpu() for x in (known / scale, wanted))
    filters = wpe.predictor(given, target)
    spectra = filters.to(images.device) @ stft(images / scale, grid).transpose(1, 2)
    return istft(spectra.transpose(1, 2), grid, images.shape[-1])


# Seconds. A shorter edge is shared out; a longer one is separated with this much of the rest.
SHORTEST_EDGE, EDGE_CONTEXT = 0.1, 8.0


@dataclass(frozen=True, eq=False)
class Edge:
    """Its spans are in the samples of `Repair.aligned`."""

    channels: list[int]
    span: Span
    known: Span  # the context: the nearest audio that all channels cover
    audio: Tensor  # (channel, time), from the earlier of the two spans to the later

    def in_order_of(self, examples: Tensor, images: Tensor) -> Tensor:
        """Cut the edge out of its audio's images, sorted to match the context's `examples`."""
        origin, scale = min(self.span.start, self.known.start), self.audio.detach().abs().max()
        again = images.detach()[..., self.known.after(origin).samples] / scale
        order = best_assignment((examples / scale).flatten(1) @ again.flatten(1).mT)
        return images[order, :, self.span.after(origin).samples]


def find_edges(repair: Repair, wanted: Span) -> Iterator[Edge]:
    """Yield the edges with sound, at those ends of the recording that are `wanted`."""
    common, rate, covered = repair.common, repair.sample_rate, repair.covered
    context = min(round(EDGE_CONTEXT * rate), common.length)
    for start, stop in pairwise(sorted({end for span in covered.values() for end in span[:2]})):
        if stop <= common.start:
            is_wanted, known = wanted.start == 0, Span(common.start, common.start + context)
        else:
            is_wanted = wanted.stop == repair.mixture.shape[-1] and start >= common.stop
            known = Span(common.stop - context, common.stop)
        rows = [row for row, span in covered.items() if span.start <= start and stop <= span.stop]
        is_usable = is_wanted and context and rows and stop - start > SHORTEST_EDGE * rate
        if is_usable and repair.aligned[rows, start:stop].any():
            audio = repair.aligned[rows, min(start, known.start) : max(stop, known.stop)]
            yield Edge(rows, Span(start, stop), known, audio)
