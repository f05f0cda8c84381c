"""Train the network that notices movement: `python -m benchmarks.fitting.movement`.

Each simulated clip is separated with `moving` and without, and counts by what the better gains.
"""

from collections.abc import Iterator
from itertools import chain, islice

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from benchmarks.fitting.training import classifier_fitted, run
from benchmarks.scenes import sways
from benchmarks.scenes.materials import RATE, Materials, shuffled
from benchmarks.scenes.rooms import panned
from torchsep import Separator
from torchsep.metrics import image_sdr
from torchsep.separation.movement import MovementNetwork, features_of, searched

N_ROOMS, N_FAR_ROOMS, N_PANNED = 120, 80, 120
NOISY = 12  # clips below that SNR are separated with `noise`
LEANING, MOST_GAIN = 0.6, 4  # dB; towards following a walker, and towards leaving the rest


def clips_of(room: sways.Room) -> Iterator[sways.Clip]:
    """Yield clips of all kinds, more who walk while another speaks, long turns, and panning."""
    for clip in islice(sways.any_clips(room), 6):
        if clip.cast.n_sources > 1 or clip.cast.snr < NOISY:
            yield clip
    for walks in (True, True, room.rng.random() < 0.3):
        count, seconds = int(room.rng.choice([2, 2, 2, 3])), room.rng.uniform(7, 22)
        yield sways.clip_of(sways.Cast(count, seconds, room.rng.random(), walks, overlap=1), room)
    for overlap in (0.02, 0.02, None):  # as long as a stream's blocks
        count, seconds = int(room.rng.choice([2, 2, 3])), room.rng.uniform(12, 32)
        walks = overlap is None and room.rng.random() < 0.4
        yield sways.clip_of(sways.Cast(count, seconds, 1, walks, overlap=overlap), room)
    cast = sways.Cast(int(room.rng.choice([2, 3, 3, 4])), room.rng.uniform(5, 20))
    images = sways.still_images(room.materials, cast.n_sources, cast.seconds, room.rng)
    yield sways.Clip(cast, images.sum(0), images, images, [])


def far_walks(materials: Materials) -> Iterator[sways.Clip]:
    """Yield walks past a steady talker, whom both tracks may take. Half are in measured rooms."""
    for index in range(N_FAR_ROOMS):
        room = sways.Room(materials, 4, index)
        for _ in range(8 if sways.RIGS[index % len(sways.RIGS)] == "measured" else 2):
            seconds, sway = room.rng.uniform(12, 22), room.rng.choice([0, 0, 1])
            yield sways.clip_of(sways.Cast(2, seconds, sway, True, overlap=1, is_far=True), room)


def panned_examples(materials: Materials) -> Iterator[tuple[Tensor, float]]:
    """`fast` cannot show what following loses on a panned mix, since it has no anchors."""
    rng, config = np.random.default_rng(0), Separator(2, RATE).configuration
    for count in rng.choice([2, 3, 3, 4], N_PANNED).tolist():
        length, talkers = round(rng.uniform(4, 20) * RATE), shuffled(materials.talkers, rng)
        dry = np.stack([sways.talking(talker, length, rng) for talker in talkers[:count]])
        mixture = torch.tensor(panned(dry, rng).sum(0)).float()
        yield features_of(searched(mixture[None], config), count)[0], -MOST_GAIN


def example_of(clip: sways.Clip) -> tuple[Tensor, float]:
    mixture, images = (torch.tensor(audio).float() for audio in (clip.mixture, clip.images))
    cast = clip.cast
    separators = (
        Separator(
            cast.n_sources, RATE, preset="fast", noise=cast.snr < NOISY, moving=moving, repair=False
        )
        for moving in (False, True)
    )
    still, followed = (float(image_sdr(images, each(mixture)).mean()) for each in separators)
    features = features_of(
        searched(mixture[None], Separator(2, RATE).configuration), cast.n_sources
    )
    return features[0], followed - still + (LEANING if cast.walks else -LEANING)


def fitted(examples: list[tuple[Tensor, float]]) -> MovementNetwork:
    features, gains = torch.stack([x for x, _ in examples]), torch.tensor([x for _, x in examples])

    def loss(log_odds: Tensor) -> Tensor:
        weights = gains.abs().clamp_max(MOST_GAIN)
        return binary_cross_entropy_with_logits(
            log_odds, (gains > 0).float(), weights / weights.mean()
        )

    return classifier_fitted(MovementNetwork(), features, loss, 3e-3)


def fit(materials: Materials) -> MovementNetwork:
    rooms = (sways.Room(materials, 3, index) for index in range(N_ROOMS))
    return fitted(
        [
            *map(example_of, chain(*map(clips_of, rooms), far_walks(materials))),
            *panned_examples(materials),
        ]
    )


if __name__ == "__main__":
    run(__doc__, fit)
