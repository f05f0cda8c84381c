"""A recording of which any stretch can be read: in memory, as it streams in, or decoded ahead."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, field
from functools import cached_property
from queue import SimpleQueue
from typing import Any, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from torchsep.dsp.stft import shifted
from torchsep.dsp.times import Span
from torchsep.runtime.devices import host_buffer, sent

Read = Callable[[int, int], Tensor]  # (channel, time) from one sample to another


AROUND = 20.0  # seconds
CHUNK = 2**17  # samples that are decoded at a time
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

    @property
    def n_channels(self) -> int:
        return self.once("n_channels", lambda: len(self.read_samples(0, 1)))

    def read(self, start: int, stop: int) -> Tensor:
        samples = self.read_samples(start, stop).detach().to(self.device)
        return samples.to(torch.promote_types(samples.dtype, torch.float32))

    def expect_blocks(self, blocks: Iterable[Span], sample_rate: int) -> None:
        """Expect some blocks, and the audio around them that following a rig may need."""
        more, whole = round(AROUND * sample_rate), Span(0, self.length)
        wider = (span.widened(more) for span in blocks if span.length)
        self.expect(*(span.within(whole) for span in wider))

    def once(self, key: Hashable, find: Callable[[], Found]) -> Found:
        """Find something about the whole recording, unless an earlier block has."""
        if key not in self._known:
            self._known[key] = find()
        return cast(Found, self._known[key])

    def in_order(self) -> Iterator[Tensor]:
        """Read all of it in consecutive pieces, each while the next is decoded."""
        for start in range(0, self.length, CHUNK):
            self.expect(*(Span(start + n * CHUNK, start + (n + 1) * CHUNK) for n in range(3)))
            yield self.read(start, min(start + CHUNK, self.length))

    def of_channels(self, channels: Sequence[int]) -> "Audio":
        def read(start: int, stop: int) -> Tensor:
            return self.read_samples(start, stop)[list(channels)]

        return self.once(("channels", *channels), lambda: Audio(read, self.length, self.device))


class StreamBuffer:
    def __init__(self, pieces: Iterable[Tensor]) -> None:
        self._pieces, self._first = iter(pieces), 0
        self._held: list[Tensor] = []
        self._length = 0

    def reach(self, stop: int) -> int:
        """Take in pieces up to that sample. Returns it, or the length if that is less."""
        while self._length < stop and (piece := next(self._pieces, None)) is not None:
            if self._held and len(piece) != len(self._held[0]):
                raise ValueError(
                    f"every block must have {len(self._held[0])} channels, found {len(piece)}"
                )
            self._held.append(piece.clone())  # a reader may reuse its buffer
            self._length += piece.shape[-1]
        return min(stop, self._length)

    def read(self, start: int, stop: int) -> Tensor:
        """Read (channel, time), with silence outside what is held."""
        self.reach(stop)
        if len(self._held) > 1:
            self._held = [torch.cat(self._held, -1)]
        return shifted(self._held[0], start - self._first, stop - start)

    def forget(self, before: int) -> None:
        if before > self._first:
            self._held[0], self._first = self._held[0][:, before - self._first :], before


class _Window:
    """Some whole chunks in one buffer (channel, time), which threads fill."""

    def __init__(self, chunks: range, n_channels: int, device: torch.device) -> None:
        self.chunks, self._device = chunks, device
        self._buffer = host_buffer(device, n_channels, len(chunks) * CHUNK)
        self.filled: dict[int, Future[None]] = {}

    def place_of(self, index: int) -> np.ndarray:
        first = (index - self.chunks.start) * CHUNK
        return self._buffer.numpy()[:, first : first + CHUNK]

    def holds(self, chunks: range) -> bool:
        """Wait for those chunks. One with a flaw is not held, since a read may end short of it."""
        is_inside = self.chunks.start <= chunks.start < chunks.stop <= self.chunks.stop
        return is_inside and not any(self.filled[index].exception() for index in chunks)

    def read(self, span: Span) -> Tensor:
        samples = self._buffer if self._device.type == "cpu" else self._sent
        return samples[:, span.after(self.chunks.start * CHUNK).samples]

    @cached_property
    def _sent(self) -> Tensor:
        wait(self.filled.values())
        return sent(self._buffer, self._device)


class ReadAhead:
    """Holds a window for each span that is expected. What two of them share is decoded once.

    There is a thread for each of the `reads`. With one, all is decoded in the order in which it
    was asked for, which suits a lossy file, since that rewinds only by starting again.
    """

    def __init__(self, reads: Sequence[Read], n_channels: int, device: torch.device) -> None:
        self._n_channels, self._device, self._windows = n_channels, device, list[_Window]()
        self._threads, self._idle = ThreadPoolExecutor(len(reads)), SimpleQueue[Read]()
        for read in reads:
            self._idle.put(read)

    def close(self) -> None:
        self._threads.shutdown(cancel_futures=True)
        self._windows = []

    def expect(self, *spans: Span) -> None:
        """Start on the spans that will be read next, and let go of all else."""
        wanted = [chunks for span in spans if (chunks := _chunks_of(span))]
        for chunks in wanted:
            if all(window.chunks != chunks for window in self._windows):
                window = _Window(chunks, self._n_channels, self._device)
                for index in chunks:
                    earlier = next(
                        (window for window in self._windows if index in window.chunks), None
                    )
                    window.filled[index] = self._threads.submit(self._fill, window, index, earlier)
                self._windows.append(window)
        self._windows = [window for window in self._windows if window.chunks in wanted]

    def read(self, start: int, stop: int) -> Tensor:
        """Give (channel, time) on the device. What was not expected is decoded now."""
        chunks = _chunks_of(span := Span(start, stop))
        for window in self._windows:
            if window.holds(chunks):
                return window.read(span)
        if len(chunks) > 1 and any(n in window.chunks for n in chunks for window in self._windows):
            parts = (span.within(Span(index * CHUNK, (index + 1) * CHUNK)) for index in chunks)
            return torch.cat([self.read(part.start, part.stop) for part in parts], -1)
        return sent(self._threads.submit(self._decoded, start, stop).result(), self._device)

    def _fill(self, window: _Window, index: int, earlier: _Window | None) -> None:
        if earlier is not None and earlier.holds(range(index, index + 1)):
            window.place_of(index)[:] = earlier.place_of(index)
        else:
            window.place_of(index)[:] = self._decoded(index * CHUNK, (index + 1) * CHUNK).numpy()

    def _decoded(self, start: int, stop: int) -> Tensor:
        read = self._idle.get()
        try:
            return read(start, stop)
        finally:
            self._idle.put(read)


def _chunks_of(span: Span) -> range:
    return range(span.start // CHUNK, -(-span.stop // CHUNK)) if span.length > 0 else range(0)
