"""Bursts: the stretches in which someone is heard without a break."""

from collections.abc import Iterator

from torch import Tensor
from torch.nn.functional import pad

from torchsep.algorithm.times import Span, united
from torchsep.ops.stft import Grid


def bursts_of(speech: Tensor, origin: int, grid: Grid) -> list[Span]:
    """Find where (frame,) is true. Frame zero is centred on the sample `origin`."""
    edges = pad(speech.cpu(), (1, 1)).int().diff().nonzero().view(-1, 2)
    return [Span(*pair) for pair in (edges * grid.hop + origin - grid.hop // 2).tolist()]


def runs_of(bursts: list[Span], longest_pause: int) -> Iterator[tuple[Span, int]]:
    """Join bursts across short pauses. Yield each run, and the samples of speech in it."""
    left = united(bursts)[::-1]
    for run in united(left, longest_pause):
        spoken = 0
        while left and left[-1].stop <= run.stop:
            spoken += left.pop().length
        yield run, spoken
