"""The audio shipped with the package: synthesised speech in a simulated room."""

from pathlib import Path
from typing import NamedTuple

import soundfile
import torch
from torch import Tensor

from torchsep.dsp.times import Turn

_ASSETS = Path(__file__).parent / "assets"
_SAMPLE_RATE = 16000
_TALKERS = ("high", "low", "middle")
_SENTENCES = (
    "Rain fell on the quiet harbour while the fishing boats came home.",
    "Please bring five yellow boxes and a jug of fresh water.",
    "The judge thought her answer was both unusual and very good.",
)
# Each turn's voice, sentence and start in seconds.
_AGENDA = (
    ("low", 0, 0.5),
    ("high", 1, 3.0),
    ("middle", 2, 7.5),
    ("low", 1, 10.2),
    ("high", 2, 14.6),
    ("middle", 0, 17.4),
)


class DemoScene(NamedTuple):
    mixture: Tensor  # (channel, time)
    images: Tensor  # (source, channel, time)
    speakers: list[str]
    sample_rate: int


class DemoMeeting(NamedTuple):
    mixture: Tensor  # (channel, time)
    turns: list[Turn]
    words: list[str]  # of each turn
    early: dict[str, Tensor]  # each speaker's direct sound and first 50 ms, (channel, time)
    sample_rate: int


def _read(name: str) -> Tensor:
    samples, _ = soundfile.read(_ASSETS / f"{name}.flac", dtype="float32", always_2d=True)
    return torch.from_numpy(samples.T.copy())


def demo_scene() -> DemoScene:
    """Load six seconds of three synthesised voices at two microphones, in a simulated room.

    Returns:
        A named tuple of the `mixture` (channel, time), the true `images` (source, channel, time),
        the names of the `speakers`, and the `sample_rate`.
    """
    images = torch.stack([_read(f"image_{name}") for name in _TALKERS])
    return DemoScene(images.sum(0), images, list(_TALKERS), _SAMPLE_RATE)


def demo_speech() -> dict[str, list[Tensor]]:
    """Load other sentences by the demo's synthesised voices, and by one that is absent from it.

    Returns:
        Waveforms (1, time) at 16 kHz, by name, as `Library.train` takes them.
    """
    return {name: [_read(f"speech_{name}")] for name in (*_TALKERS, "absent")}


def _sentences(name: str) -> tuple[Tensor, ...]:
    """Cut a voice's training speech in the middles of its pauses."""
    speech = _read(f"speech_{name}")[0]
    is_silent = torch.nn.functional.max_pool1d(speech.abs()[None], 160)[0] < 2e-3
    pauses = torch.nn.functional.pad(is_silent, (1, 1)).int().diff().nonzero().view(-1, 2)
    return speech.tensor_split([80 * (a + b) for a, b in pauses.tolist() if b - a > 20 and a > 100])


def demo_meeting() -> DemoMeeting:
    """Simulate 23 s in which three synthesised voices take turns around four microphones.

    The room has 0.4 s of reverberation and a little hiss.

    Returns:
        A named tuple of the `mixture` (channel, time), the `turns`, the `words` of each, every
        speaker's `early` image (channel, time) by name, and the `sample_rate`.
    """
    dry, turns = torch.zeros(len(_TALKERS), 23 * _SAMPLE_RATE), []
    for name, sentence, start in _AGENDA:
        speech = _sentences(name)[sentence]
        dry[_TALKERS.index(name), round(start * _SAMPLE_RATE) :][: len(speech)] = speech
        turns.append(Turn(name, start, round(start + len(speech) / _SAMPLE_RATE, 2)))
    places = torch.tensor([[3.9, 2.5, 1.2], [2.1, 3.2, 1.3], [2.2, 1.1, 1.2]])
    ring = torch.tensor([[1, 0, 0], [0, 1, 0], [-1, 0, 0], [0, -1, 0]]) * 0.06
    room, middle = torch.tensor([5.6, 4.4, 2.7]), torch.tensor([2.7, 2.1, 0.8])
    taps = room_responses(room, places, middle + ring, 0.4, _SAMPLE_RATE)
    mixture = convolved(dry, taps).sum(0)
    hiss = torch.randn(mixture.shape, generator=torch.Generator().manual_seed(0))
    gain = 0.8 / mixture.abs().max()
    early = dict(zip(_TALKERS, gain * convolved(dry, taps[..., :860]), strict=True))
    words = [_SENTENCES[sentence] for _, sentence, _ in _AGENDA]
    mixture = gain * (mixture + 0.03 * mixture.std() * hiss)
    return DemoMeeting(mixture, turns, words, early, _SAMPLE_RATE)


SPEED_OF_SOUND = 343.0
UPSAMPLING = 8  # so that delays are finer than a sample


def room_responses(
    size: Tensor, sources: Tensor, microphones: Tensor, decay: float, sample_rate: int
) -> Tensor:
    """Simulate (source, microphone, tap), for places (any, 3) in metres and a `decay` (RT60)."""
    n_taps, walls = round(decay * sample_rate), 2 * (size.prod() / size).sum()
    reflection = (-0.5 * 0.161 * size.prod() / (walls * decay)).exp()  # Eyring's formula
    reaches = (decay * SPEED_OF_SOUND / size).ceil().long().tolist()
    cells = torch.cartesian_prod(*(torch.arange(-reach, reach + 1) for reach in reaches))
    gains = (-reflection) ** cells.abs().sum(-1)  # the signs keep an offset from building up
    rows = []
    for source in sources:
        images = cells * size + torch.where(cells % 2 == 0, source, size - source)
        distances = (images - microphones[:, None]).norm(dim=-1)
        places = (distances * (UPSAMPLING * sample_rate / SPEED_OF_SOUND)).round().long()
        fine = torch.zeros(len(microphones), UPSAMPLING * n_taps + 1)
        fine.scatter_add_(1, places.clamp_max(UPSAMPLING * n_taps), gains / distances)
        rows.append(torch.fft.irfft(torch.fft.rfft(fine[:, :-1]), n_taps))
    return torch.stack(rows)


def convolved(dry: Tensor, taps: Tensor) -> Tensor:
    """Convolve dry sources (source, time) into images (source, microphone, time)."""
    size = 1 << (dry.shape[-1] + taps.shape[-1]).bit_length()
    spectra = torch.fft.rfft(dry[:, None], size) * torch.fft.rfft(taps, size)
    return torch.fft.irfft(spectra, size)[..., : dry.shape[-1]]
