"""Voice activity detection (VAD): tell speech from music and noise, by Silero's network.

The weights are those of the `silero-vad` package (Silero Team, MIT licence). The package is never
imported, since that would set torch to one thread. All frames are encoded at once here.
"""

from functools import cache
from importlib.metadata import distribution

import torch
from safetensors.torch import load_file
from torch import Tensor
from torch.nn.functional import avg_pool1d, linear, max_pool1d, pad

from torchsep.dsp.levels import peak_of, power_of
from torchsep.dsp.stft import irfft, transformed_frames
from torchsep.runtime.devices import sent
from torchsep.runtime.memory import rows_at_once

RATE, HOP, CONTEXT, WINDOW = 16000, 512, 64, 256  # of the network, in samples
FRAME = HOP / RATE  # seconds
SPEECH, FAINT = 0.5, 0.3  # speech must reach one probability, and ends below the other
BLIP = 5  # frames; a note may pass for speech for fewer
STRIDES = 1, 2, 2, 1  # of the encoder's layers
LEVEL, NEARBY, MOST_GAIN = 0.1, 48, 30.0  # an RMS; frames on either side; a factor
PART, LEAD_IN = 250, 62  # frames; parts run side by side, each from some time before

Weights = dict[str, Tensor]


@cache
def _weights() -> Weights:
    path = distribution("silero-vad").locate_file("silero_vad/data/silero_vad_16k.safetensors")
    return load_file(str(path))


def speech_probabilities(waveform: Tensor, sample_rate: int, centres: Tensor) -> Tensor:
    """Judge (channel, time) at some of its samples, by the channels' mean power, at any level."""
    frames = pad(_at_the_networks_rate(waveform.float(), sample_rate), (CONTEXT, HOP))
    frames = frames.unfold(-1, CONTEXT + HOP, HOP)
    gains = _gains(torch.linalg.vector_norm(frames, dim=(0, 2)) / (CONTEXT + HOP) ** 0.5)
    size = rows_at_once(frames.device, 4 * frames[:, 0].numel())
    pieces = zip(frames.split(size, 1), gains[:, None].split(size), strict=True)
    weights = {name: sent(values, frames.device) for name, values in _weights().items()}
    encoded = torch.cat([_encoded(some * gain, weights) for some, gain in pieces])
    probabilities = _decoded(encoded, weights)
    return probabilities[(centres / (sample_rate * FRAME)).long().clamp(0, len(gains) - 1)]


def _gains(levels: Tensor) -> Tensor:
    """Bring the loud frames nearby to one level, since the network misses faint speech.

    Steady noise is not raised, and nor is anything by more than `MOST_GAIN` against the rest.
    """
    ranked = levels.sort().values
    loud, noise = ranked[-len(ranked) // 20 :].mean(), ranked[len(ranked) // 10]
    nearby = max_pool1d(levels[None], 2 * NEARBY + 1, 1, NEARBY)[0]
    least = torch.maximum(10 * noise, loud / MOST_GAIN)
    return LEVEL / (nearby.maximum(least).minimum(loud) + 1e-30)


def _at_the_networks_rate(waveform: Tensor, sample_rate: int) -> Tensor:
    waveform = waveform / peak_of(waveform)
    if sample_rate == RATE:
        return waveform
    seconds = -(-waveform.shape[-1] // sample_rate)
    spectrum = torch.fft.rfft(waveform, seconds * sample_rate)
    return irfft(spectrum[..., : seconds * RATE // 2 + 1], seconds * RATE)


def _encoded(frames: Tensor, weights: Weights) -> Tensor:
    """Turn (channel, frame, sample) into (frame, feature). Convolutions are matrix products."""
    windows = pad(frames, (0, CONTEXT), "reflect").unfold(-1, WINDOW, WINDOW // 2)
    hidden = power_of(transformed_frames(windows)).sum(0).sqrt()
    for number, stride in enumerate(STRIDES, 1):
        patches = pad(hidden, (0, 0, 1, 1)).unfold(1, 3, stride).flatten(2)
        kernel, bias = weights[f"conv{number}.weight"], weights[f"conv{number}.bias"]
        hidden = linear(patches, kernel.flatten(1), bias).relu_()
    return hidden[:, 0]


def _decoded(encoded: Tensor, weights: Weights) -> Tensor:
    """Run the LSTM over (frame, feature), and give each frame's probability."""
    n_frames = len(encoded)
    padded = pad(encoded, (0, 0, 0, LEAD_IN + -n_frames % PART))
    outputs = _lstm(padded.unfold(0, LEAD_IN + PART, PART).permute(2, 0, 1)[:n_frames], weights)
    hidden = torch.cat([outputs[0, :LEAD_IN], outputs[:, LEAD_IN:].flatten(0, 1)])[:n_frames]
    last = weights["final_conv.weight"][..., 0], weights["final_conv.bias"]
    return linear(hidden.relu(), *last).sigmoid()[:, 0]


def _lstm(inputs: Tensor, weights: Weights) -> Tensor:
    """Turn (frame, part, feature) into (part, frame, feature), in operators that any device has."""
    bias = weights["lstm_cell.bias_ih"] + weights["lstm_cell.bias_hh"]
    hidden = cell = torch.zeros_like(inputs[0])
    recurrent, outputs = weights["lstm_cell.weight_hh"].T, []
    for given in linear(inputs, weights["lstm_cell.weight_ih"], bias):
        gates = torch.addmm(given, hidden, recurrent)
        admitted, kept, _, shown = gates.sigmoid().chunk(4, 1)
        cell = torch.addcmul(kept * cell, admitted, gates.chunk(4, 1)[2].tanh())
        outputs.append(hidden := shown * cell.tanh())
    return torch.stack(outputs, 1)


def sure_bursts(probabilities: Tensor, audible: float, sure: float) -> Tensor:
    """Mark the runs of (row, frame) that stay `audible`, and are `sure` somewhere."""
    is_audible = probabilities > audible
    bursts = (~is_audible).cumsum(-1)  # a number for each
    highest = pad(torch.zeros_like(probabilities), (0, 1))
    highest.scatter_reduce_(1, bursts, probabilities, "amax")
    return is_audible & (highest.gather(1, bursts) > sure)


def speech_in(probabilities: Tensor, reach: int = 0) -> Tensor:
    """Decide on Silero's (row, frame), which counts for `reach` frames on either side."""
    smooth = avg_pool1d(probabilities, BLIP, 1, BLIP // 2, count_include_pad=False)
    return sure_bursts(max_pool1d(smooth, 2 * reach + 1, 1, reach), FAINT, SPEECH)
