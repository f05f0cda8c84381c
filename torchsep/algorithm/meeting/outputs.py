"""The segments that are filtered, and how their frames become the waveforms of turns."""

from collections import defaultdict
from collections.abc import Sequence

import torch
from torch import Tensor

from torchsep.algorithm.channels import dereverberation
from torchsep.algorithm.meeting.choices import Choice
from torchsep.algorithm.meeting.prepare import Prepared
from torchsep.algorithm.meeting.segments import Segments
from torchsep.dsp.stft import istft
from torchsep.dsp.times import Span
from torchsep.meeting.settings import MeetingSettings
from torchsep.runtime.devices import sent
from torchsep.runtime.pieces import large_empty

NEARLY_ALL = 0.85  # of the segments; picking so many out takes longer than filtering the rest


class Outputs:
    """An output is a segment of a wanted turn, with that turn's choice among the spectrum's rows.

    Attributes:
        segments: (output,), the place of each one's segment.
        contested: the segments of the outputs that need an inverse of their own.
        inverses: (output,), each one's place among those, counted from one. Zero is the noise's.
        is_chosen: (output, channel), one for the channels of its choice; None if all have all.
    """

    def __init__(
        self, prepared: Prepared, segments: Segments, wanted: Sequence[Span], choices: list[Choice]
    ) -> None:
        self._prepared, self._segments = prepared, segments
        self._wanted = list(zip(choices or [()] * len(wanted), wanted, strict=True))
        self._slots = {
            (choice, row): slot
            for choice, span in self._wanted
            for row, slot in zip(segments.of_turn(span), segments.slots_of(span), strict=True)
        }
        if not choices and len(self._slots) > NEARLY_ALL * len(segments):
            self._slots = {((), row): slot for row, slot in enumerate(segments.slots)}
        self._places = {key: place for place, key in enumerate(sorted(self._slots))}
        # Whoever is alone has only the noise against them, so those outputs share one inverse.
        contested = [key for key in self._places if choices or key[1] in segments.overlapped]
        numbers = {key: number for number, key in enumerate(contested, 1)}
        self.segments, self.contested, self.inverses = map(
            self._sent,
            (
                [row for _, row in self._places],
                [row for _, row in contested],
                [numbers.get(key, 0) for key in self._places],
            ),
        )
        self.is_chosen: Tensor | None = None
        if choices:
            channels = range(prepared.spectrum.shape[1])
            flags = [[channel in choice for channel in channels] for choice, _ in self._places]
            self.is_chosen = self._sent(flags).to(prepared.waveform.dtype)

    def __len__(self) -> int:
        return len(self._places)

    def of(self, values: Tensor) -> Tensor:
        """Pick (freq, output, ...) from (freq, segment, ...)."""
        is_all = self.is_chosen is None and len(self) == len(self._segments)
        return values if is_all else values.index_select(1, self.segments)

    def dereverberated_apart(self, settings: MeetingSettings) -> Tensor:
        """Make complex (freq, output, channel, frame), each from its chosen channels alone."""
        prepared, size, slots = self._prepared, self._segments.size, defaultdict(list)
        n_bins, n_channels, n_frames = prepared.spectrum.shape
        for key in self._places:
            slots[key[0]].append(self._slots[key])
        steps = torch.arange(size, device=prepared.spectrum.device)
        parts = [
            (self._sent(choice), (size * self._sent(some)[:, None] + steps).clamp_max(n_frames - 1))
            for choice, some in slots.items()
        ]
        heard, order = prepared.reverberant_spectrum(), settings.wpe_order
        spectra = dereverberation.apart(
            heard, prepared.spectrum, prepared.grid, order, settings.saves_work, parts
        )
        whole = large_empty(prepared.spectrum, n_bins, len(self), n_channels, size).zero_()
        places = whole.split([len(some) for some in slots.values()], 1)
        for place, (channels, _), spectrum in zip(places, parts, spectra, strict=True):
            place.index_copy_(2, channels, spectrum.transpose(1, 2))
        return whole

    def waveforms(self, beams: Tensor) -> list[Tensor]:
        """Turn complex (freq, output * frame) into each wanted turn, at the caller's level."""
        grid, segments, cuts = self._prepared.grid, self._segments, []
        # A turn's samples lie in its own frames alone, so one inverse serves all, end to end.
        whole = istft(beams, grid, beams.shape[-1] * grid.hop)
        for choice, span in self._wanted:
            first = choice, segments.of_turn(span).start
            shift = (self._slots[first] - self._places[first]) * segments.size * grid.hop
            cuts.append(whole[span.after(shift).samples])
        return list(torch._foreach_mul(cuts, self._prepared.peak))

    def _sent(self, indices: Sequence[object]) -> Tensor:
        return sent(torch.tensor(indices, dtype=torch.long), self._prepared.spectrum.device)
