"""The default preset on simulated conversations other than the demo: other rooms and voices."""

import random

import pytest
import torch

from tests.helpers import error_rate, in_room, noise, read, turn_sdr
from torchsep import Enhancer, Turn, demo, demo_speech

pytestmark = pytest.mark.slow

RATE, SECONDS = 16000, 40
ARRAYS = {"a pair": (2, 0.3), "a ring in a lively room": (6, 0.6)}  # microphones, and decay


@pytest.fixture(scope="module", params=["synthesised", "real"])
def voices(request):
    if request.param == "synthesised":
        speech = [demo_speech()[name][0][0] for name in ("absent", "high", "low")]
        return [voice.roll(50000 * n).tile(2) for n, voice in enumerate(speech)]
    folders = sorted((request.getfixturevalue("data") / "speakers").glob("*_*"))[::2]
    return [torch.cat([read(path)[0] for path in sorted(f.iterdir())]) for f in folders]


@pytest.fixture(scope="module", params=ARRAYS)
def conversation(request, voices):
    """Three people speak in turn, each over the end of the last, and lean between their turns."""
    draw, turns, start, used = random.Random(7), [], 0.5, [0, 0, 0]
    dry = torch.zeros(3, 2, SECONDS * RATE)
    while (end := round(start + draw.uniform(2.5, 5), 2)) < SECONDS:
        who, first, length = len(turns) % 3, round(start * RATE), round((end - start) * RATE)
        speech = voices[who][used[who] :][:length]
        dry[who, len(turns) // 3 % 2, first : first + length] = speech / speech.std()
        used[who] += length
        turns.append(Turn("abc"[who], start, end))
        start = round(end - draw.uniform(0, 1.2), 2)
    taps = in_room([0.3, 0.35, 1.5, 1.55, 2.7, 2.75], *ARRAYS[request.param])
    mixture = demo.convolved(dry.flatten(0, 1), taps).sum(0)
    early = demo.convolved(dry.flatten(0, 1), taps[..., :860]).unflatten(0, (3, 2)).sum(1)
    mixture += 0.03 * mixture.std() * noise(*mixture.shape)
    return demo.DemoMeeting(mixture, turns, [], dict(zip("abc", early, strict=True)), RATE)


def test_each_turn_is_cleaner_than_a_microphone(conversation):
    mixture, turns = conversation[:2]
    raw = [mixture[0, round(a * RATE) : round(b * RATE)] for _, a, b in turns]
    found = Enhancer(RATE)(mixture, turns)
    assert turn_sdr(conversation, found) > turn_sdr(conversation, raw) + 4


def test_turns_are_found(conversation):
    found = Enhancer(RATE).find_turns(conversation.mixture)
    assert len({turn.speaker for turn in found}) == 3
    assert error_rate(conversation.turns, found) < 0.1
