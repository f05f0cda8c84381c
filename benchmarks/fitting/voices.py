"""Train the network that compares voices: `python -m benchmarks.fitting.voices`.

Each talker gives seven voices, by speaking faster or slower. A voice is heard in simulated rooms,
through a poor mask that lets two others leak in, and must be nearest to its own clean voiceprint.
"""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from scipy.signal import resample_poly
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, softplus

from benchmarks.fitting.training import minimise, run
from benchmarks.scenes import sways
from benchmarks.scenes.materials import RATE, Array, Materials, heard
from torchsep.dsp import voice
from torchsep.dsp.stft import Grid, istft, stft
from torchsep.dsp.voiceprints import BACKGROUND, HEARD, STORED, VoiceNetwork, nearness, sample_of
from torchsep.separation.voices import train_print

SPEEDS, N_SAMPLES, LENGTH = range(17, 24), 12, 7 * RATE  # twentieths; for each voice; of a sample
BATCH, N_STEPS = 12, 600
GRID = Grid.from_seconds(RATE, 0.128, 0.064)


class Voice(NamedTuple):
    talker: Path
    stored: Tensor  # (frame, band)
    samples: Tensor  # (sample, frame, band)


def voices_of(materials: Materials) -> Iterator[Voice]:
    rng, rooms = np.random.default_rng(0), (sways.Room(materials, 2, n) for n in range(12))
    responses = [poses[0, :2] for room in rooms for poses in room.places] + [np.ones((2, 1))] * 10

    def in_a_room(dry: Array) -> Tensor:
        cut = np.resize(np.roll(dry, rng.integers(len(dry))), LENGTH)
        image = torch.tensor(heard(cut, responses[rng.integers(len(responses))], np.float32))
        return stft(image / image.std(), GRID)

    others = [in_a_room(np.concatenate(sways.utterances_of(t))) for t in materials.talkers * 3]

    def sample(dry: Array) -> Tensor:
        own, (first, second) = in_a_room(dry), rng.choice(len(others), 2)
        rest = (others[first] + others[second]) * 10 ** rng.uniform(-1, 0)
        wanted, unwanted = (x.abs().square().sum(0).add(1e-9).log() for x in (own, rest))
        mask = (
            0.8 * (wanted - unwanted) + rng.uniform(0.5, 2) * torch.randn(wanted.shape)
        ).sigmoid()
        return sample_of(voice.mel_powers(istft((own + rest) * mask, GRID, LENGTH), RATE))

    for talker in materials.talkers:
        for speed in SPEEDS:
            said = [sways.utterances_of(talker)[n] for n in rng.permutation(12)]
            known, new = (resample_poly(np.concatenate(s), speed, 20) for s in (said[:7], said[7:]))
            samples = torch.stack([sample(new) for _ in range(N_SAMPLES)])
            yield Voice(talker, train_print(torch.tensor(known).float(), RATE), samples)


def trained_on(voices: Sequence[Voice]) -> VoiceNetwork:
    network, calibration = VoiceNetwork(), nn.Linear(1, 1)
    network.last.weight.data *= 0.1
    calibration.load_state_dict({"weight": torch.ones(1, 1), "bias": torch.tensor([-0.6])})
    shapes = voice.cosine_basis(voices[0].stored)[:, :6].T / 20

    def some(frames: Tensor, count: int) -> Tensor:
        return frames[torch.randint(len(frames), (count,))]

    def loss() -> Tensor:
        batch = [voices[n] for n in torch.randperm(len(voices))[:BATCH]]
        microphone, room = (scale * torch.randn(BATCH, 1, 6) @ shapes for scale in (4, 1.5))
        samples = torch.stack([some(some(each.samples, 1)[0], 48) for each in batch]) + room
        prints = torch.stack([some(each.stored, 256) for each in batch])
        n_bands = voice.bands_at(RATE // 2 if torch.rand(()) < 0.15 else RATE)
        own, known = (
            network((frames + microphone)[..., :n_bands], origin)
            for frames, origin in ((samples, HEARD), (prints, STORED))
        )
        odds = 25 * calibration(nearness(own[:, None] @ known.mT)[..., None])[..., 0]
        is_same = torch.eye(BATCH, dtype=torch.bool)
        errors = softplus(-odds[is_same]).mean() + 2 * softplus(odds[~is_same]).mean()
        return errors + cross_entropy(odds, torch.arange(BATCH))

    minimise(loss, nn.ModuleList([network, calibration]), N_STEPS, 5e-3, 3)
    n_voices, n_frames = BACKGROUND
    chosen = (voices[n] for n in torch.linspace(0, len(voices) - 1, n_voices).long())
    network.background = torch.stack([some(each.stored, n_frames) for each in chosen])
    return network


if __name__ == "__main__":
    run(__doc__, lambda materials: trained_on(list(voices_of(materials))))
