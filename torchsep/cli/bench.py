"""`torchsep bench`: the short form of the benchmark, for an installed package."""

from argparse import Namespace
from functools import partial
from itertools import product

import torch
from torch import Tensor

from torchsep.demo import demo_meeting, demo_scene
from torchsep.dsp.times import Turn
from torchsep.enhancer import Enhancer
from torchsep.meeting.settings import MEETING_PRESETS
from torchsep.metrics import image_sdr
from torchsep.runtime.devices import choose_device, present_devices, time_in_turns
from torchsep.runtime.memory import is_out_of_memory, release
from torchsep.separator import Separator


def run(args: Namespace) -> int:
    devices = [choose_device(args.device)] if args.device else present_devices()
    time_presets(devices, args.seconds, args.repeats, args.compile)
    return 0


TIMED_PRESETS = ("fast", "balanced", "best")


def time_presets(devices: list[torch.device], duration: int, repeats: int, compiled: bool) -> None:
    scene = demo_scene()
    length = duration * scene.sample_rate
    reference = scene.images.tile(-(-length // scene.images.shape[-1]))[..., :length]
    mixture = reference.sum(0)
    print(f"{duration} s of 3 synthesised voices in stereo, {torch.get_num_threads()} threads")
    print(f"{'preset':10}{'device':8}{'batch':>6}{'x real time':>13}{'SDR (dB)':>10}")
    best: dict[str, tuple[float, str]] = {}
    for preset in TIMED_PRESETS:
        separator = Separator(3, scene.sample_rate, preset=preset)
        if compiled:
            separator.compile()
        for device in devices:
            sdr = image_sdr(reference, separator(mixture.to(device)).cpu()).mean()
            for size, seconds in _seconds_per_item(separator, mixture.to(device), repeats).items():
                speed = duration / seconds
                print(f"{preset:10}{device!s:8}{size:6}{speed:13.1f}{sdr:10.2f}", flush=True)
                # A larger batch costs memory, so it has to win by more than noise.
                if speed > 1.1 * best.get(preset, (0.0, ""))[0]:
                    best[preset] = speed, f"--preset {preset} --device {device} --batch-size {size}"
    _time_meeting(devices, duration, repeats)
    usable = [preset for preset in TIMED_PRESETS if best[preset][0] >= 10] or ["fast"]
    for goal, preset in (("throughput", "fast"), ("quality at 10x real time or near", usable[-1])):
        print(f"For {goal}: {best[preset][1]} ({best[preset][0]:.0f}x real time)")


def _time_meeting(devices: list[torch.device], duration: int, repeats: int) -> None:
    """Time a meeting ten times as long as the mixtures."""
    mixture, turns, sample_rate = long_meeting(10 * duration)
    print(f"{10 * duration} s of a simulated meeting, 4 microphones, with known turns")
    for preset, device in product(MEETING_PRESETS, devices):
        work = partial(Enhancer(sample_rate, preset), mixture.to(device), turns)
        try:
            speed = f"{10 * duration / time_in_turns({'': work}, device, repeats)[''].median:13.1f}"
        except (RuntimeError, MemoryError) as error:
            if not is_out_of_memory(error):
                raise
            speed = " out of memory"
        print(f"{preset:10}{device!s:8}{'':6}{speed}", flush=True)


def long_meeting(seconds: int) -> tuple[Tensor, list[Turn], int]:
    """Repeat the demo's meeting to that length."""
    mixture, turns, *_, rate = demo_meeting()
    period = mixture.shape[-1] // rate
    shifts = range(0, seconds, period)
    turns = [Turn(who, start + shift, end + shift) for shift in shifts for who, start, end in turns]
    return mixture.tile(len(shifts))[:, : seconds * rate], turns, rate


def _seconds_per_item(separator: Separator, mixture: Tensor, repeats: int) -> dict[int, float]:
    seconds = {}
    for size in (1, 2) if mixture.device.type == "cpu" else (1, 4, 16, 64, 256):
        work = partial(separator, mixture.expand(size, -1, -1))
        try:
            seconds[size] = time_in_turns({"": work}, mixture.device, repeats)[""].median / size
        except (RuntimeError, MemoryError) as error:
            if not is_out_of_memory(error):
                raise
            break
    release(mixture.device)
    return seconds
