"""Separate a recording through its rig's repairs."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.algorithm.channels import repair
from torchsep.algorithm.channels.rig import Rig
from torchsep.algorithm.times import Span
from torchsep.ops.assignment import best_assignment

# Seconds. A shorter edge is shared out; a longer one is separated with this much of the rest.
SHORTEST_EDGE, EDGE_CONTEXT = 0.1, 8.0


@dataclass
class Care:
    """Recorders that started apart leave edges that only some channels cover."""

    sample_rate: int
    # From some channels (channel, time), and their images in part of that time, to all images.
    separate_edge: Callable[[Tensor, Tensor], Tensor]
    adds_up: bool
    has_noise: bool  # the last image is the noise, and takes what no source explains

    def through(
        self,
        rig: Rig,
        mixture: Tensor,
        separate: Callable[[Tensor], Tensor],
        wanted: tuple[int, int] | None = None,
    ) -> Tensor:
        """Images (source, channel, time) in the caller's channels, for the `wanted` samples."""
        length, dtype = mixture.shape[-1], mixture.dtype
        start, stop = wanted or (0, length)
        if not rig.needs_repair:
            return separate(mixture)[..., start:stop]
        mixture = mixture.to(torch.promote_types(dtype, torch.float32))
        spans = repair.spans(rig, length, self.sample_rate)
        first, last = (
            min(0, *(a for a, _ in spans.values())),
            max(length, *(b for _, b in spans.values())),
        )
        audio = repair.on_one_clock(mixture, rig, self.sample_rate, Span(first, last))
        spans = {one: (a - first, b - first) for one, (a, b) in spans.items()}
        begins = min(max(-first, *(a for a, _ in spans.values())), length - first)
        ends = max(min(length - first, *(b for _, b in spans.values())), begins)
        common = pad(audio[:, begins:ends], (begins + first, length - first - ends))
        images = separate(repair.mixed(common, rig))
        images = pad(repair.unmixed(images, common, rig, self.sample_rate), (-first, last - length))
        for a, b in pairwise(sorted({end for span in spans.values() for end in span})):
            is_wanted = start == 0 if b <= begins else stop == length and a >= ends
            if is_wanted and b - a > SHORTEST_EDGE * self.sample_rate and ends > begins:
                rows = [one for one, span in spans.items() if span[0] <= a and b <= span[1]]
                if rows and audio[rows, a:b].any():
                    images[:, rows, a:b] = self._edge(
                        audio[rows], images[:, rows], a, b, (begins, ends)
                    )
        images = repair.on_own_clocks(images, rig, self.sample_rate, first, length)
        return self._completed(images[..., start:stop], mixture[:, start:stop]).to(dtype)

    def _edge(
        self, audio: Tensor, images: Tensor, a: int, b: int, common: tuple[int, int]
    ) -> Tensor:
        context = min(round(EDGE_CONTEXT * self.sample_rate), common[1] - common[0])
        known = common[0] if b <= common[0] else common[1] - context
        first, last = min(a, known), max(b, known + context)
        examples = images[..., known : known + context].detach()
        found = self.separate_edge(audio[:, first:last], examples)
        scale = audio.detach().abs().max()
        again = found.detach()[..., known - first : known - first + context] / scale
        order = best_assignment((examples / scale).flatten(1) @ again.flatten(1).mT)
        return found[order, :, a - first : b - first]

    def _completed(self, images: Tensor, mixture: Tensor) -> Tensor:
        if not self.adds_up:
            return images
        rest = mixture - images.sum(0)
        if self.has_noise:
            return torch.cat([images[:-1], images[-1:] + rest])
        return images + rest / len(images)
