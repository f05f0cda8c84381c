"""Rows for calls from Python: each is checked against the CPU, timed and profiled."""

from argparse import Namespace
from collections.abc import Callable
from difflib import SequenceMatcher
from functools import partial

import torch

from benchmarks import peers
from benchmarks.gpu import profiling
from benchmarks.gpu.cases import CASES, PERIOD, RATE, Clip, agreement, on_the_cpu, turns_of
from benchmarks.gpu.profiling import seconds_of
from benchmarks.machine import Row, images_of, peak_megabytes
from torchsep import Enhancer, Separator, demo_meeting
from torchsep.dsp.linalg import right_divided
from torchsep.runtime.devices import time_in_turns
from torchsep.runtime.memory import is_out_of_memory, release
from torchsep.transcription.pipeline import Transcription
from torchsep.transcription.whisper import Whisper

CHECKED_SECONDS = 4  # of a clip; the CPU's result takes most of a row's time
SLOWEST_CALL = 1.0  # seconds, past which no larger batch is tried
LEAST_SAME_WORDS = 0.9  # a GPU runs Whisper in half precision


def machine(device: torch.device, args: Namespace) -> Row:
    return {"copy, GB/s": profiling.bandwidth(device) / 1e9}


def call(name: str, mode: str, device: torch.device, args: Namespace) -> Row:
    case = CASES[name]
    is_clip, work = isinstance(case, Clip), case.work(mode)
    audio = case.audio(min(args.seconds, CHECKED_SECONDS) if is_clip else PERIOD)
    expected, least = on_the_cpu(case, audio)
    row: Row = {"dB against the CPU": agreement(expected, work(audio.to(device))), "least": least}
    row["failed"] = row["dB against the CPU"] < least
    is_batched = case.call in ("forward", "separate", "gradient", "activity")
    seconds = args.seconds if is_clip or is_batched else args.meeting_seconds
    audio, times = case.audio(seconds).to(device), dict[int, float]()
    for size in args.batches if is_batched else [1]:
        try:
            times[size] = seconds_of(partial(work, audio.repeat(size, 1, 1)), device, args.repeats)
        except RuntimeError as error:
            if not (times and is_out_of_memory(error)):
                raise
            break
        if times[size] > SLOWEST_CALL:
            break
    release(device)
    best = max(times, key=lambda size: size / times[size])
    batch = audio.repeat(best, 1, 1)
    row |= {"x real time": best * seconds / times[best], "batch": best}
    row["x real time by batch"] = {size: round(size * seconds / t, 1) for size, t in times.items()}
    row["kernels"] = profiling.costliest(profiling.kernels_of(partial(work, batch), device))
    del work  # a graph's memory is taken when it is captured, so the peak is that of a new one
    row["peak MiB"] = peak_megabytes(partial(case.work(mode), batch), device)
    if mode != "compiled":  # fused kernels move fewer bytes than the operators that they replace
        moved = profiling.bytes_moved(partial(case.work(), batch))
        row["share of bandwidth"] = moved / times[best] / profiling.bandwidth(device)
    return row


def whisper(device: torch.device, args: Namespace) -> Row:
    meeting, model = demo_meeting(), args.whisper or "openai/whisper-tiny"
    waveforms = Enhancer(RATE, "fast")(meeting.mixture, meeting.turns)

    def transcriber(on: torch.device) -> Callable[[], list[str]]:
        whole = Transcription(meeting.turns, waveforms.__getitem__, RATE, Whisper(model, on), on)
        languages = whole.languages("en")
        return lambda: [
            word.text
            for batch in whole.batches()
            for said in whole.said(batch, languages).values()
            for word in said.words
        ]

    try:
        from huggingface_hub import hf_hub_download

        if not args.whisper:
            hf_hub_download(model, "model.safetensors", local_files_only=True)
    except (ImportError, OSError):
        return {"skipped": "no model is present; pass --whisper"}
    expected, work = transcriber(torch.device("cpu"))(), transcriber(device)
    same = SequenceMatcher(None, expected, work()).ratio()
    speed = meeting.mixture.shape[-1] / RATE / seconds_of(work, device, args.repeats)
    row: Row = {"same words as the CPU": same, "failed": same < LEAST_SAME_WORDS or not expected}
    row |= {"x real time": speed, "peak MiB": peak_megabytes(work, device)}
    return row | {"kernels": profiling.costliest(profiling.kernels_of(work, device))}


def solvers(device: torch.device, args: Namespace) -> Row:
    """Time the ways to solve WPE's systems, in ms. torchsep takes the first."""
    past = torch.randn(513, 40, 200, dtype=torch.cfloat, device=device)
    covariance, rows = past @ past.mH, past[:, :8] @ past.mH
    by_lu = partial(torch.linalg.solve_ex, covariance, rows, left=False)
    row = {"Cholesky": seconds_of(partial(right_divided, rows, covariance), device, 9)}
    row["LU"] = seconds_of(by_lu, device, 9)
    if device.type == "cuda":
        torch.backends.cuda.preferred_linalg_library("cusolver")
        row["LU by cuSOLVER"] = seconds_of(by_lu, device, 9)
    return {f"{name}, ms": 1000 * seconds for name, seconds in row.items()}


def against_auxiva(device: torch.device, args: Namespace) -> Row:
    """Separate two talkers from two microphones, each at its best batch size."""
    clip = images_of(args.seconds, 2, 2).sum(0).to(device)
    contenders = Separator(2, RATE, preset="fast"), peers.auxiva
    try:
        ours, theirs = (
            min(
                seconds_of(partial(work, clip.repeat(size, 1, 1)), device, args.repeats) / size
                for size in args.batches
            )
            for work in contenders
        )
    except ImportError:
        return {"skipped": "torchiva is not installed"}
    return {"its time over ours": theirs / ours}


def against_gss(device: torch.device, args: Namespace) -> Row:
    seconds = min(args.meeting_seconds, 120)
    mixture, turns = CASES["meeting-fast"].audio(seconds)[0].to(device), turns_of(seconds)
    work: dict[str, Callable[[], object]] = {
        "ours": partial(Enhancer(RATE, "fast"), mixture, turns),
        "theirs": partial(peers.gss, mixture, turns),
    }
    try:
        ours, theirs = time_in_turns(work, device, 1).values()
    except ImportError:
        return {"skipped": "NeMo is not installed"}
    return {"its time over ours": theirs.median / ours.median}
