"""Decode a recording in threads, ahead of the work on it."""

from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from functools import cached_property
from queue import SimpleQueue

import numpy as np
import torch
from torch import Tensor

from torchsep.algorithm.changes.timeline import Read
from torchsep.dsp.times import Span
from torchsep.runtime.devices import host_buffer, sent

CHUNK = 2**17  # samples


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
                    earlier = next((one for one in self._windows if index in one.chunks), None)
                    window.filled[index] = self._threads.submit(self._fill, window, index, earlier)
                self._windows.append(window)
        self._windows = [window for window in self._windows if window.chunks in wanted]

    def read(self, start: int, stop: int) -> Tensor:
        """Give (channel, time) on the device. What was not expected is decoded now."""
        chunks = _chunks_of(span := Span(start, stop))
        for window in self._windows:
            if window.holds(chunks):
                return window.read(span)
        if len(chunks) > 1 and any(n in one.chunks for n in chunks for one in self._windows):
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
