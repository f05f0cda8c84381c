"""Read any stretch of a recording that arrives in pieces."""

from collections.abc import Iterable

import torch
from torch import Tensor

from torchsep.dsp.stft import shifted


class StreamBuffer:
    def __init__(self, pieces: Iterable[Tensor]) -> None:
        self._pieces, self._first = iter(pieces), 0
        self._held: list[Tensor] = []
        self._length = 0

    @property
    def n_channels(self) -> int:
        return len(self._held[0])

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
