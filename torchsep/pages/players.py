"""Audio for a browser: players as self-contained HTML, and compressed sound."""

import base64
import html
import io
from collections.abc import Sequence

import soundfile
from torch import Tensor


def compressed_pair(before: Tensor, after: Tensor, sample_rate: int) -> list[bytes]:
    """Encode two waveforms (time,) as Ogg Vorbis, at one gain that makes them loud enough."""
    peak, pair = max(float(before.abs().max()), float(after.abs().max()), 1e-30), []
    for waveform in (before, after):
        data = io.BytesIO()
        with soundfile.SoundFile(data, "w", sample_rate, 1, "VORBIS", format="OGG") as file:
            for piece in waveform.split(2**15):  # the encoder keeps a write on the stack
                file.write((0.9 * piece / peak).numpy())
        pair.append(data.getvalue())
    return pair


def compressed_player(sound: bytes) -> str:
    source = f"data:audio/ogg;base64,{base64.b64encode(sound).decode()}"
    return f'<audio controls preload="none" src="{source}"></audio>'


def players(labels: Sequence[str], audio: Tensor, sample_rate: int) -> str:
    """Make a player for the first two channels of each of audio (item, channel, time).

    All have one gain, so that levels can be compared.
    """
    audio = audio.detach().cpu().float()[:, :2]
    audio = 0.95 * audio / audio.abs().max().clamp_min(1e-37)
    figures = []
    for label, item in zip(labels, audio, strict=True):
        file = io.BytesIO()
        soundfile.write(file, item.T.numpy(), sample_rate, "PCM_16", format="WAV")
        source = f"data:audio/wav;base64,{base64.b64encode(file.getvalue()).decode()}"
        figures.append(
            f'<figure style="margin:0"><figcaption>{html.escape(label)}</figcaption>'
            f'<audio controls src="{source}"></audio></figure>'
        )
    return f'<div style="display:flex;flex-wrap:wrap;gap:1em">{"".join(figures)}</div>'
