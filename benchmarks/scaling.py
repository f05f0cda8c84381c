"""How time grows with duration, batch and library: each larger piece of work over a smaller."""

from collections.abc import Iterator
from functools import partial

import torch

from benchmarks.peers import Work
from benchmarks.tables import Row
from benchmarks.workload import images_of, peak_megabytes
from torchsep import Separator, keeping_freed_memory
from torchsep.dsp import nmf
from torchsep.dsp.stft import Grid
from torchsep.runtime.devices import time_in_turns
from torchsep.separation.voices import Voices

Pair = tuple[str, Work, Work, float]  # name, smaller, larger, the most that their ratio may be


def _separations(device: torch.device) -> Iterator[Pair]:
    clip, ten, hundred = (images_of(seconds).sum(0).to(device) for seconds in (1, 10, 100))
    for preset in ("fast", "balanced"):
        separator = Separator(3, 16000, preset=preset)
        name = f"`{preset}`, 100 s over 10 s"
        yield name, partial(separator, ten), partial(separator, hundred), 12
        kept = keeping_freed_memory()(separator.forward)
        yield f"{name}, keeping freed memory", partial(kept, ten), partial(kept, hundred), 12
    balanced, wide = Separator(3, 16000), images_of(10, 16).sum(0).to(device)
    yield "`balanced`, 16 microphones over 2", partial(balanced, ten), partial(balanced, wide), 16
    fast = Separator(3, 16000, preset="fast")
    name = "`fast`, a batch of ten over one, 10 s"
    yield name, partial(fast, ten), partial(fast, ten.expand(10, -1, -1)), 12
    clips = clip.expand(24, -1, -1)
    yield (
        "`fast`, a batch over a loop, 1 s",
        lambda: list(map(fast, clips)),
        partial(fast, clips),
        1,
    )


def _detections(device: torch.device) -> Iterator[Pair]:
    images, ones = images_of(10)[None].to(device), partial(torch.ones, device=device)

    def by_voiceprint(size: int) -> Work:
        prints = torch.randn(size, 2048, 40, device=device)
        voices = Voices(ones(size, 1025, 35), prints, Grid(16000, 2048, 1024), False)
        return partial(voices.identify, images, 16000)

    def by_factorising(size: int) -> Work:
        factors = ones(1025, 35 * size), ones(3, 2, 35 * size, 1), ones(3, 1, 35 * size, 158)
        return partial(nmf.update_detection, ones(3, 2, 1025, 158), *factors, 0.3, ones(()))

    for name, make in (("voiceprints", by_voiceprint), ("the paper's detection", by_factorising)):
        yield f"{name}, 60 speakers over 6", make(6), make(60), 10


def scaling(device: torch.device, repeats: int) -> Iterator[Row]:
    for name, smaller, larger, most in (*_separations(device), *_detections(device)):
        small, large = time_in_turns({"a": smaller, "b": larger}, device, repeats).values()
        ratio = large.median / small.median
        peaks = (round(peak_megabytes(work, device)) for work in (larger, smaller))
        yield {
            "work": name,
            "ms": f"{1000 * large.median:.0f} over {1000 * small.median:.0f}",
            "peak MiB": "{} over {}".format(*peaks),
            "ratio": ratio,
            "at most": most,
            "verdict": "met" if ratio <= most else "MISSED",
        }
