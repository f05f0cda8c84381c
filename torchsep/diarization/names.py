"""Name the speakers: from a library's voiceprints, after their tracks, or else by number."""

import itertools
from collections.abc import Sequence

import torch
from torch import Tensor

from torchsep.dsp import voiceprints


def speaker_names(
    voices: Sequence[Tensor | None],
    prints: Tensor | None,
    candidates: Sequence[str],
    given: Sequence[str | None] = (),
) -> list[str]:
    """Name each voice, which is mel powers (..., band), from the library or as is `given`."""
    names = dict(enumerate(given))
    heard = {index: mels for index, mels in enumerate(voices) if mels is not None and len(mels)}
    if prints is not None and heard:
        samples = [voiceprints.sample_of(mels.flatten(0, -2).T) for mels in heard.values()]
        scores = voiceprints.scores(torch.stack(samples), prints.cpu().float())
        picks = voiceprints.identified(scores).tolist()
        pairs = zip(heard, picks, strict=True)
        picked = {index: candidates[pick] for index, pick in pairs if pick >= 0}
        names = {index: n for index, n in names.items() if n not in picked.values()} | picked
    taken = {*candidates, *names.values()}
    strangers = (name for n in itertools.count(1) if (name := f"speaker_{n}") not in taken)
    return [names.get(index) or next(strangers) for index in range(len(voices))]
