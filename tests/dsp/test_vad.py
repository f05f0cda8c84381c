"""Speech is told from other sounds, as by Silero's own program."""

from importlib.metadata import distribution

import pytest
import torch

from tests.helpers import noise, read, run_python
from torchsep import demo_speech
from torchsep.dsp import vad
from torchsep.dsp.resampling import resampled
from torchsep.dsp.stft import Grid
from torchsep.dsp.voice import voicing_of

SPEECH = demo_speech()["low"][0][:, :64000]
KNOCK = noise(1, 16000) * torch.linspace(0, -5, 16000).exp()
SOUNDS = torch.cat([SPEECH, 0.01 * noise(1, 32000), KNOCK, SPEECH], 1)


def judged(audio, rate=16000):
    centres = (torch.arange(audio.shape[-1] * 1000 // rate // 32) + 0.5) * (0.032 * rate)
    return vad.speech_probabilities(audio, rate, centres)


@pytest.mark.filterwarnings("ignore:.*jit")
def test_it_agrees_with_sileros_own_program(monkeypatch):
    path = distribution("silero-vad").locate_file("silero_vad/data/silero_vad.jit")
    monkeypatch.setattr(vad, "_gains", torch.ones_like)
    sounds = SOUNDS[:, :144000] / SOUNDS.abs().max()
    theirs = torch.jit.load(path).audio_forward(sounds, 16000)[0]
    torch.testing.assert_close(judged(sounds), theirs[:281], atol=1e-3, rtol=0)


@pytest.mark.parametrize(("rate", "gain"), [(8000, 1), (16000, 1e-20), (44100, 1e15)])
def test_speech_is_speech_and_noise_is_not_at_any_rate_and_level(data, rate, gain):
    speech = read(data / "real" / "meeting_mono.flac")[:, 16000:80000]
    noises = [0.002 * noise(1, 48000), KNOCK]  # the knock is 35 dB louder than the speech
    sounds = resampled(torch.cat([speech, *noises], 1), 16000, rate)
    (is_speech,) = vad.speech_in(judged(gain * sounds, rate)[None])
    assert is_speech[:125].float().mean() > 0.75
    assert not is_speech[141:].any()  # from half a second after it


def test_music_is_not_speech(data):
    for path in (data / "materials" / "music").glob("*/*"):
        assert not vad.speech_in(judged(read(path))[None]).any()


def test_the_callers_threads_and_random_numbers_are_left_alone():
    code = """import torch, torchsep
meeting = torchsep.demo_meeting()
torch.set_num_threads(2)
state = torch.get_rng_state()
torchsep.Enhancer(16000).find_turns(meeting.mixture[:2, :80000])
print(torch.get_num_threads(), torch.equal(state, torch.get_rng_state()))"""
    assert run_python(code).split() == ["2", "True"]


def test_speech_is_voiced_and_a_knock_is_not():
    heard = torch.cat([SPEECH, KNOCK], 1).expand(2, -1)
    voicing = voicing_of(heard + 1e-3 * noise(2, 80000, seed=1), Grid(16000, 1024, 512))[:156]
    assert voicing[:125].mean() > 0.4
    assert voicing[127:].mean() < 0.05
