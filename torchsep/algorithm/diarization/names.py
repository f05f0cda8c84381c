"""Name the speakers that were found: from a library, after their files, or by a number."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.algorithm.diarization.voices import Voice
from torchsep.dsp import voice
from torchsep.dsp.linalg import best_assignment


@dataclass(frozen=True)
class NameLimits:
    """Tuned on the read meetings of docs/meetings.md."""

    least_score: float = -0.018  # the speaker score above which a library's name is given


NAMES = NameLimits()


def speaker_names(
    voices: Sequence[Voice | None],
    prints: Tensor | None,
    candidates: Sequence[str],
    given: Sequence[str | None] = (),
) -> list[str]:
    """Name each voice from the library, or else as is `given`, or else by a number."""
    names = dict(enumerate(given))
    heard = {place: voice for place, voice in enumerate(voices) if voice}
    if prints is not None and heard:
        known = prints.cpu().float()
        scores = torch.stack([voice.speaker_scores(v.frames, known) for v in heard.values()])
        # Being a stranger is worth zero, and any number of people may be.
        picks = best_assignment(pad(scores - NAMES.least_score, (0, len(heard)))).tolist()
        pairs = zip(heard, picks, strict=True)
        picked = {place: candidates[pick] for place, pick in pairs if pick < len(candidates)}
        names = {place: n for place, n in names.items() if n not in picked.values()} | picked
    taken = {*candidates, *names.values()}
    strangers = (name for n in itertools.count(1) if (name := f"speaker_{n}") not in taken)
    return [names.get(place) or next(strangers) for place in range(len(voices))]
