"""Score what a `Separator` finds out unasked: how many talk, whether they move, and who."""

from collections.abc import Iterator, Mapping
from copy import copy
from statistics import mean
from unittest import mock

import torch
from torch import Tensor

from benchmarks.data import SAMPLE_RATE as RATE
from benchmarks.data import Scene
from benchmarks.fitting import voices
from benchmarks.machine import Row
from benchmarks.scenes import sways
from benchmarks.scenes.materials import Materials
from torchsep import Library, Separator
from torchsep.dsp.linalg import best_assignment
from torchsep.metrics import image_sdr

N_NAMED_ROOMS = 60  # for each half of the talkers


def counts(groups: Mapping[str, list[tuple[Tensor, int]]]) -> Iterator[Row]:
    """Count with no option, unless a group's name has one."""
    for name, clips in groups.items():
        counter = Separator(None, RATE, preset="fast", noise="`noise`" in name)
        errors = [len(counter(mixture)) - count for mixture, count in clips]
        yield {
            "clips": f"{name} ({len(clips)})",
            "counted right": errors.count(0),
            "too few": sum(error < 0 for error in errors),
            "too many": sum(error > 0 for error in errors),
        }


def movement(groups: Mapping[str, list[Scene]]) -> Iterator[Row]:
    for name, scenes in groups.items():
        row: Row = {"clips": f"{name} ({len(scenes)})"}
        for title, moving in (("`moving=False`", False), ("`True`", True), ("default", None)):
            found = [
                Separator(len(s.images), RATE, moving=moving).separate(s.mixture) for s in scenes
            ]
            pairs = zip(scenes, found, strict=True)
            row[title] = mean(float(image_sdr(s.images, one.images).mean()) for s, one in pairs)
        yield row | {"followed": sum(one.moving for one in found)}


def names(materials: Materials, seed: int) -> Iterator[Row]:
    """Name each half of the talkers by a network that was trained on the other half alone."""
    torch.manual_seed(0)
    every = list(voices.voices_of(materials))
    known, strangers = (list[tuple[str | None, str | None]]() for _ in range(2))
    for half in range(2):
        unheard = copy(materials)
        unheard.talkers = materials.talkers[half::2]
        network = voices.trained_on([one for one in every if one.talker not in unheard.talkers])
        with mock.patch(
            "torchsep.dsp.voiceprints.trained", return_value=network.requires_grad_(False)
        ):
            for index in range(half * N_NAMED_ROOMS, (half + 1) * N_NAMED_ROOMS):
                for true, found in _named(sways.Room(unheard, seed, index)):
                    (known if true else strangers).append((true, found))
    for name, pairs in (("in the library", known), ("strangers", strangers)):
        yield {
            "voices": f"{name} ({len(pairs)})",
            "their own name": sum(true == found for true, found in pairs if true),
            "unknown": sum(found is None for _, found in pairs),
            "another's name": sum(found not in (true, None) for true, found in pairs),
        }


def _named(room: sways.Room) -> Iterator[tuple[str | None, str | None]]:
    """Yield each voice's true name and the one found, with four of six talkers in the library."""
    talkers = [room.materials.talkers[n] for n in room.rng.permutation(6)[:4]]
    speech = {
        one.name: [*map(torch.tensor, sways.utterances_of(one)[: sways.N_KNOWN])] for one in talkers
    }
    library = Library.train(speech, RATE, n_iterations=10)
    for count in (2, 3):
        clip = sways.clip_of(sways.Cast(count, 10, 0.5, overlap=1, is_known=True), room)
        result = Separator(count, RATE, library=library).separate(torch.tensor(clip.mixture))
        order = best_assignment(torch.tensor(clip.images).flatten(1) @ result.images.flatten(1).T)
        for talker, place in zip(clip.talkers, order.tolist(), strict=True):
            yield talker if talker in speech else None, (result.speakers or [])[place]
