"""Voice activity detection (VAD): from a spatial cluster's activity to its speech, and to turns."""

from dataclasses import dataclass

from torch import Tensor
from torch.nn.functional import avg_pool1d, pad

from torchsep.algorithm.times import Turn
from torchsep.ops.stft import Grid


@dataclass(frozen=True)
class VADLimits:
    """Tuned on the simulated meetings of docs/meetings.md.

    A threshold is a pair: the least activity, and the least share of the cluster's own peak.
    """

    audible: tuple[float, float] = (0.012, 0.05)  # a burst of speech stays above it,
    strong: tuple[float, float] = (0.03, 0.12)  # and passes this somewhere
    longest_pause: float = 1.4  # seconds, within a turn
    shortest_speech: float = 0.25  # seconds, in a turn
    padding: float = 0.3  # seconds, on each side of a turn


VAD = VADLimits()


def bursts_of(activity: Tensor, first_sample: int, grid: Grid) -> list[Turn]:
    """Find the speech in activity (frame,) that begins at that sample. It has no speaker yet."""
    level = avg_pool1d(activity[None], 11, 1, 5)[0]
    peak = float(level.topk(min(len(level), 60)).values.mean())
    audible, strong = (max(least, share * peak) for least, share in (VAD.audible, VAD.strong))
    edges = pad(level > audible, (1, 1)).int().diff().nonzero().view(-1, 2).tolist()
    origin = (first_sample - grid.size / 2 + grid.hop / 2) / grid.sample_rate
    step = grid.hop / grid.sample_rate
    kept = [(first, last) for first, last in edges if level[first:last].max() > strong]
    return [Turn("", origin + first * step, origin + last * step) for first, last in kept]


def turns_of(speaker: str, bursts: list[Turn], duration: float) -> list[Turn]:
    """Join sorted bursts across short pauses, and pad them within a recording's `duration`."""
    runs: list[list[float]] = []  # the start, the end, and the seconds spoken
    for _, start, end in bursts:
        if runs and start - runs[-1][1] < VAD.longest_pause:
            runs[-1][1:] = max(runs[-1][1], end), runs[-1][2] + end - start
        else:
            runs.append([start, end, end - start])
    turns = []
    for start, end, _ in (run for run in runs if run[2] >= VAD.shortest_speech):
        start, end = round(max(0.0, start - VAD.padding), 3), end + VAD.padding
        turns.append(Turn(speaker, start, round(end, 3) if end < duration - 1e-3 else duration))
    return turns
