"""What a step in a clock costs, and how often a sound rig is blamed. `results` prints both."""

from collections.abc import Iterable, Iterator, Sequence
from random import Random
from statistics import mean
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from benchmarks.data import SAMPLE_RATE as RATE
from benchmarks.data import Meeting, Scene
from benchmarks.machine import Row
from torchsep import Enhancer, Rig, Separator
from torchsep.dsp.times import Span
from torchsep.io.audio import Audio
from torchsep.meeting import pipeline as meeting
from torchsep.metrics import image_sdr
from torchsep.separation.configuration import Guide
from torchsep.separation.pipeline import examined

SIZES = 0.001, 0.004, 0.064, 0.5, 2.0  # seconds


def stepped(
    audio: Tensor, channels: list[int], at: float, size: float, silent: bool = False
) -> Tensor:
    """Make channels later from a time on, by samples that repeat or are `silent`, or earlier."""
    audio, first, count = audio.clone(), round(at * RATE), round(size * RATE)
    audio[..., channels, first:] = pad(audio[..., channels, :], (count, -count))[..., first:]
    if silent and count > 0:
        audio[..., channels, first : first + count] = 0
    return audio


def steps(clips: Sequence[Scene], meetings: Sequence[Meeting], seed: int) -> Iterator[Row]:
    """Step the last channel of each, once each way. A stream is a clip three times over."""
    chance, separator, enhancer = Random(seed), Separator(3, RATE), Enhancer(RATE, "fast")

    def separated(mixture: Tensor) -> tuple[Tensor, Any]:
        if mixture.shape[-1] < 20 * RATE:
            return (result := separator.separate(mixture)).images, result.rig
        stream = separator.stream([mixture], block=12)
        return torch.cat(list(stream), -1), stream.rig

    def enhanced(talk: Meeting, mixture: Tensor) -> tuple[float, Any]:
        spans = [Span.of(turn, RATE, mixture.shape[-1]) for turn in talk.turns]
        waveforms, rig = meeting.enhance(
            meeting.Meeting(Audio.of(mixture), enhancer.configuration, spans), spans
        )
        return talk.sdr(waveforms), rig

    scenes = {
        "stereo clips": [clip.images for clip in clips if len(clip.mixture) == 2],
        "clips of four": [clip.images for clip in clips if len(clip.mixture) == 4],
        "streams": [clip.images.tile(3) for clip in clips[:: len(clips) // 2 + 1]],
    }
    sound = {name: [separated(one.sum(0))[0] for one in some] for name, some in scenes.items()}
    sound_meetings = [enhanced(talk, talk.mixture)[0] for talk in meetings]
    for size in SIZES:
        losses: dict[str, list[float]] = {name: [] for name in (*scenes, "meetings")}
        rigs: list[Rig] = []
        for signed in (-size, size):
            for name, some in scenes.items():
                for images, twin in zip(some, sound[name], strict=True):
                    at = chance.uniform(0.3, 0.6) * images.shape[-1] / RATE
                    silent = chance.random() < 0.5
                    true, twin = (stepped(x, [-1], at, signed, silent) for x in (images, twin))
                    found, rig = separated(true.sum(0))
                    losses[name].append(
                        float((image_sdr(true, twin) - image_sdr(true, found)).mean())
                    )
                    rigs.append(rig)
            for talk, score in zip(meetings, sound_meetings, strict=True):
                at = chance.uniform(0.3, 0.6) * talk.mixture.shape[-1] / RATE
                silent = chance.random() < 0.5
                sdr, rig = enhanced(talk, stepped(talk.mixture, [-1], at, signed, silent))
                losses["meetings"].append(score - sdr)
                rigs.append(rig)
        row: Row = {"step": f"{1000 * size:.0f} ms"}
        row |= {name: f"{mean(lost):z.1f} ({max(lost):z.1f})" for name, lost in losses.items()}
        n_said = sum([found.kind for found in rig.findings] == ["drop"] for rig in rigs)
        yield row | {"one finding": f"{n_said} of {len(rigs)}"}


def false_findings(name: str, mixtures: Iterable[Tensor], are_meetings: bool) -> Row:
    """Count the sound recordings that get a finding. A channel may really be quiet."""
    config, counts = Separator(3, RATE).configuration, []
    for mixture in mixtures:
        if are_meetings:
            rig = meeting.followed(Audio.of(mixture), RATE, True, mixture.shape[-1]).rig()
        else:
            (rig,) = examined(mixture, None, config, Guide()).rigs
        counts.append(any(found.kind != "level" for found in rig.findings))
    return {"sound recordings": name, "examined": len(counts), "with a finding": sum(counts)}
