import re
import subprocess
import sys
from pathlib import Path

import soundfile
import torch

from benchmarks.data import read
from benchmarks.scores import annotation
from torchsep import Separator, demo
from torchsep.metrics import image_sdr

ROOT = Path(__file__).resolve().parents[1]
PRESETS = ("paper", "fast", "balanced", "best")
COMMAND = (sys.executable, "-m", "torchsep")
TINY = "openai/whisper-tiny"


def quick(preset="fast", n_sources=3, sample_rate=16000, **options):
    """A preset with few outer iterations, for tests of behaviour rather than of quality."""
    if preset == "paper":
        options = {"n_iterations": 4, "n_first_iterations": 4} | options
    if preset == "best":
        options = {"runs": (1.5, 1.0), "stages": (1.0,), "n_late_iterations": 3} | options
    return Separator(n_sources, sample_rate, preset=preset, **options)


def sdr(reference, estimate):
    return image_sdr(reference, estimate).mean().item()


def closeness(reference, estimate):
    """Signal-to-error ratio in dB, with no permutation."""
    reference, estimate = reference.double(), estimate.double()
    return 10 * (reference.square().sum() / (reference - estimate).square().sum()).log10().item()


def plain_words(text):
    return " ".join(re.findall(r"\w+", text.lower()))


def noise(*shape, seed=0, dtype=torch.float32):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=dtype)


def array_images(dry, n_channels):
    """Images of dry sources (source, time) through random short responses with delays."""
    taps = noise(len(dry), n_channels, 1200) * 0.035 * torch.exp(-torch.arange(1200) / 350)
    for source in range(len(dry)):
        for channel in range(n_channels):
            taps[source, channel, 20 + (source - 1) * (channel + 2 * (channel > 0))] += 1
    size = dry.shape[-1] + 1200
    spectra = torch.fft.rfft(dry[:, None], size) * torch.fft.rfft(taps, size)
    return torch.fft.irfft(spectra, size)[..., : dry.shape[-1]]


def in_room(angles, n_channels, decay):
    """Responses (source, channel, tap) from some angles to a ring of 20 cm."""

    def ring(turns, radius, height):
        turns = torch.as_tensor(turns)
        return torch.stack(
            [2.9 + radius * turns.cos(), 2.3 + radius * turns.sin(), 0 * turns + height], 1
        )

    microphones = ring(torch.arange(n_channels) * (6.283 / n_channels), 0.1, 1.0)
    return demo.room_responses(
        torch.tensor([6.0, 5.0, 2.7]), ring(angles, 1.3, 1.3), microphones, decay, 16000
    )


def write(path, audio, rate=16000, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, audio.T.numpy(), rate, **options)
    return path


def read_images(folder):
    return torch.stack([read(path) for path in sorted(folder.glob("source_*"))])


def contents(folder):
    files = filter(Path.is_file, Path(folder).rglob("*"))
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def edit(path):
    """Change a file but not its size, as a change of gain does. Returns its bytes."""
    data = bytearray(path.read_bytes())
    data[-9] ^= 1
    path.write_bytes(data)
    return data


def run_python(code, **options):
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout


def turn_sdr(meeting, waveforms, turns=None):
    """Mean SDR against the early image in the channel that fits best."""
    scores = []
    for (speaker, start, _), waveform in zip(turns or meeting.turns, waveforms, strict=True):
        early = meeting.early[speaker][:, round(start * 16000) :][:, : len(waveform)]
        scores.append(max(closeness(one, waveform) for one in early))
    return sum(scores) / len(scores)


def late(audio, channels, seconds):
    moved = torch.nn.functional.pad(audio, (round(seconds * 16000), 0))[..., : audio.shape[-1]]
    audio = audio.clone()
    audio[..., channels, :] = moved[..., channels, :]
    return audio


def drifting(audio, channels, ppm):
    """By one long FFT, which shares nothing with the product's resampling."""
    length, audio = audio.shape[-1], audio.clone()
    spectrum = torch.fft.rfft(audio[..., channels, :])
    audio[..., channels, :] = torch.fft.irfft(spectrum, round(length * (1 + ppm / 1e6)))[
        ..., :length
    ]
    return audio


def as_srun_task(monkeypatch, index, count):
    for name, value in {"PROCID": index, "STEP_ID": 0, "STEP_NUM_TASKS": count}.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))


def error_rate(true, found):
    """Diarization error, with a collar of 0.25 s on each side."""
    from pyannote.core import Segment, Timeline  # a GPU's machine may lack it
    from pyannote.metrics.diarization import DiarizationErrorRate

    return DiarizationErrorRate(collar=0.5)(
        annotation(true), annotation(found), uem=Timeline([Segment(0, 999)])
    )
