"""Meetings from activity: their word errors, and a training step's cost. `results` prints both."""

import multiprocessing
import resource
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product

import torch
from scipy.ndimage import gaussian_filter1d
from torch import Tensor

from benchmarks import peers
from benchmarks.data import SAMPLE_RATE as RATE
from benchmarks.data import Meeting
from benchmarks.machine import Row
from torchsep import Enhancer, Turn
from torchsep.dsp.stft import Grid
from torchsep.dsp.times import bursts_of, turns_in, turns_within
from torchsep.runtime.devices import time_in_turns

HOP = RATE // 100  # of the activity
Tracks = Callable[[Tensor, Tensor], Tensor]


def activity_of(meeting: Meeting) -> tuple[list[str], Tensor]:
    speakers = sorted({turn.speaker for turn in meeting.turns})
    activity = torch.zeros(len(speakers), meeting.mixture.shape[-1] // HOP)
    for speaker, start, end in meeting.turns:
        activity[speakers.index(speaker), round(100 * start) : round(100 * end)] = 1
    return speakers, activity


def blurred(activity: Tensor) -> Tensor:
    """Make a diarizer's probabilities: edges of 0.3 s, and errors that last about as long."""
    noise = torch.randn(activity.shape, generator=torch.Generator().manual_seed(0))
    smooth, slow = (torch.from_numpy(gaussian_filter1d(x.numpy(), 10)) for x in (activity, noise))
    return torch.sigmoid(5 * (smooth - 0.5) + 1.2 * slow / slow.std() + 0.3 * noise)


def guided(meeting: Meeting) -> Iterator[tuple[str, list[Tensor], list[Turn]]]:
    """Yield each way to guide a meeting, with the waveforms of the turns that it transcribes."""
    (speakers, true), mixture, enhancer = activity_of(meeting), meeting.mixture, Enhancer(RATE)
    probabilities, grid = blurred(true), Grid(RATE, 2 * HOP, HOP)
    found = (
        turn._replace(speaker=speaker)
        for speaker, own in zip(speakers, probabilities, strict=True)
        for turn, _ in turns_in(bursts_of(own > 0.5, HOP // 2, grid), RATE, 0.3, 0.2, 0.0)
    )
    thresholded = turns_within(sorted(found, key=lambda turn: turn.start), mixture.shape[-1] / RATE)
    for names, turns, activity in (
        (("true turns", "as activity"), meeting.turns, true),
        (("thresholded", "as probabilities"), thresholded, probabilities),
    ):
        yield names[0], enhancer(mixture, turns), turns
        tracks = dict(zip(speakers, enhancer(mixture, activity=activity), strict=True))
        cuts = [tracks[who][round(start * RATE) : round(end * RATE)] for who, start, end in turns]
        yield names[1], cuts, turns


def _ours(preset: str, mixture: Tensor, activity: Tensor) -> Tensor:
    tracks: Tensor = Enhancer(RATE, preset)(mixture, activity=activity)
    return tracks


def _step(tracks_of: Tracks, *given: Tensor) -> None:
    mixture, activity = (one.clone().requires_grad_() for one in given)
    torch.autograd.grad(tracks_of(mixture, activity).square().sum(), (mixture, activity))


def _gigabytes(tracks_of: Tracks, mixture: Tensor, activity: Tensor) -> float:
    """Find by how much a step raises the peak memory of a new process, on Linux."""
    _step(tracks_of, mixture[:1, :, :RATE], activity[:1])
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    _step(tracks_of, mixture, activity)
    return (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1e6


def training_steps(meeting: Meeting) -> Iterator[Row]:
    """Go forward and backward through the first eight clips of 10 s, to the audio and activity."""
    true = activity_of(meeting)[1]

    def clips_of(values: Tensor, rate: int) -> Tensor:
        return values[:, : 80 * rate].unflatten(1, (8, -1)).transpose(0, 1).contiguous()

    mixture = clips_of(meeting.mixture, RATE)
    guides = {"turns": clips_of(true, 100), "probabilities": clips_of(blurred(true), 100)}
    # NeMo's work is the same for any activity.
    runs: dict[str, tuple[Tracks, Tensor, Tensor]] = {
        "NeMo": (peers.gss_tracks, mixture, guides["turns"])
    }
    for (name, activity), preset in product(guides.items(), ("fast", "balanced")):
        runs[f"{name}, `{preset}`"] = partial(_ours, preset), mixture, activity
    # A new process inherits the peak of a parent that it is forked from, but not a server's.
    with multiprocessing.get_context("forkserver").Pool(1, maxtasksperchild=1) as pool:
        memory = {key: pool.apply(_gigabytes, run) for key, run in runs.items()}
    steps = {key: partial(_step, *run) for key, run in runs.items()}
    times = time_in_turns(steps, torch.device("cpu"), 2)
    for key in runs:
        speed = times["NeMo"].median / times[key].median
        yield {"guide and preset": key, "times NeMo's speed": speed, "GB": memory[key]}
