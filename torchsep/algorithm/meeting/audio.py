"""A meeting's audio, of which any stretch can be read."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from torchsep.algorithm.changes.low_rate import decimated
from torchsep.algorithm.changes.timeline import Changes, Read
from torchsep.dsp.stft import shifted
from torchsep.dsp.times import Span

OPENING, AROUND = 24.0, 20.0  # seconds
Found = TypeVar("Found")


@dataclass(frozen=True)
class Audio:
    read_samples: Read  # silent outside the recording
    length: int
    device: torch.device
    # Told which spans are read next, so that a file can be decoded ahead.
    expect: Callable[..., None] = field(default=lambda *spans: None, compare=False)
    _known: dict[Hashable, Any] = field(default_factory=dict, compare=False)

    @classmethod
    def of(cls, mixture: Tensor) -> "Audio":
        def read(start: int, stop: int) -> Tensor:
            inside = start >= 0 and stop <= mixture.shape[-1]
            return mixture[:, start:stop] if inside else shifted(mixture, start, stop - start)

        return cls(read, mixture.shape[-1], mixture.device)

    def read(self, start: int, stop: int) -> Tensor:
        samples = self.read_samples(start, stop).detach().to(self.device)
        return samples.to(torch.promote_types(samples.dtype, torch.float32))

    def expect_blocks(self, blocks: Iterable[Span], sample_rate: int) -> None:
        """Expect some blocks, and the audio around them that following a rig may need."""
        more, whole = round(AROUND * sample_rate), Span(0, self.length)
        wider = (Span(span.start - more, span.stop + more) for span in blocks if span.length)
        self.expect(*(span.within(whole) for span in wider))

    def once(self, key: Hashable, find: Callable[[], Found]) -> Found:
        """Find something about the whole recording, unless an earlier block has."""
        if key not in self._known:
            self._known[key] = find()
        return cast(Found, self._known[key])

    def opening(self, sample_rate: int) -> Tensor:
        """Give the first seconds, `decimated`. They are kept, since a file rewinds slowly."""
        stop = min(self.length, round(OPENING * sample_rate))
        return self.once("opening", lambda: decimated(self.read(0, stop), sample_rate))

    def of_channels(self, channels: Sequence[int]) -> "Audio":
        def read(start: int, stop: int) -> Tensor:
            return self.read_samples(start, stop)[list(channels)]

        return self.once(("channels", *channels), lambda: Audio(read, self.length, self.device))

    def mended(self, changes: Changes) -> "Audio":
        return Audio(lambda *ends: changes.undone(self.read, Span(*ends)), self.length, self.device)

    def widened(self, samples: Tensor, span: Span, margin: int) -> Tensor:
        """Read a margin on each side of the `samples` of a span."""
        if not margin:
            return samples
        before = self.read(span.start - margin, span.start)
        return torch.cat([before, samples, self.read(span.stop, span.stop + margin)], -1)
