"""Show that a change leaves the outputs alone: `python -m benchmarks.outputs FOLDER`.

The first run stores what torchsep gives on clips, streams, flawed rigs, meetings and command
lines, with the operators that each case dispatched. Later runs compare with that, and fail if an
output differs by more than rounding or needs more operators. Only public names are used, so
`--checkout` can name the folder of any release.
"""

import argparse
import contextlib
import io
import json
import re
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import soundfile
import torch
from torch import Tensor
from torch.nn.functional import pad

Case = tuple[str, Callable[[], Any]]
RATE = 16000
LEAST_AGREEMENT = 50.0  # dB


def _late(audio: Tensor, channels: list[int], seconds: float, ppm: float = 0.0) -> Tensor:
    audio, length = audio.clone(), audio.shape[-1]
    slower = torch.fft.irfft(torch.fft.rfft(audio[channels]), round(length * (1 + ppm / 1e6)))
    audio[channels] = pad(slower, (round(seconds * RATE), 0))[:, :length]
    return audio


def _hiss(*shape: int) -> Tensor:
    return torch.randn(shape, generator=torch.Generator().manual_seed(0))


def _flawed(four: Tensor) -> dict[str, Tensor]:
    return {
        "inverted and quiet": four[:2] * torch.tensor([[1], [-0.05]]),
        "mid and side": torch.tensor([[0.5, 0.5], [0.5, -0.5]]) @ four[:2],
        "late pair": _late(four[:2], [1], 0.4, 90),
        "two recorders": _late(four, [2, 3], 1.0),
        "dead, hiss, copy": torch.cat(
            [0 * four[:1], 0.05 * _hiss(*four[:1].shape), four, -four[:1]]
        ),
        "a late beam": torch.cat([_late(four.mean(0, True), [0], 0.04), four]),
        "copies": four[[0, 0]],
    }


def _clips(package: Any, data: Path, scenes: list[Path]) -> Iterator[Case]:
    scene, four = package.demo_scene(), package.demo_meeting().mixture[:, 32000:160000]
    library = package.Library.train(package.demo_speech(), RATE, n_iterations=9)
    pair, lengths = scene.mixture, [96000, 50000, 70000]
    ragged = torch.stack([pair, pair.flip(0), _late(pair, [1], 0.3)])
    named = {"library": library, "speakers": scene.speakers[::-1]}
    paper: dict[str, Any] = {"preset": "paper", "n_iterations": 6}

    def make(n_sources: int | None = 3, preset: str = "fast", **options: Any) -> Any:
        return package.Separator(n_sources, RATE, preset=preset, **options)

    def separate(mixture: Tensor, count: int | None = 3, **options: Any) -> Callable[[], Any]:
        return partial(make(count, **options).separate, mixture, costs=True)

    def stream(mixture: Tensor, separator: Any, preview: Tensor | None = None) -> Any:
        images = separator.stream(mixture.split(50000, -1), preview=preview, block=6)
        return list(images), images.noise, images.rig, images.speakers, images.first

    def gradients(**options: Any) -> Any:
        mixture = pair[:, :32000].clone().requires_grad_()
        masks = make().stft(scene.images[..., :32000]).abs().mean((1, 2))[:, None].requires_grad_()
        images = make(**options)(mixture, masks=masks)
        return torch.autograd.grad(images[0].square().sum(), (mixture, masks))

    for preset in ("fast", "balanced", "best"):
        yield preset, separate(pair, preset=preset)
    yield "paper", separate(pair, **paper)
    yield "paper, detecting", separate(pair, library=library, **paper)
    yield "forward, ragged", partial(make(), ragged, lengths)
    yield "a flaw in a batch", partial(make(noise=True, **named).separate, ragged, lengths)
    yield "no repair", separate(pair[[0, 0]], repair=False)
    yield "half precision", separate(_late(pair, [1], 0.3).bfloat16())
    yield "counted", separate(four, None, dereverberate=True)
    yield "named", separate(pair, preset="balanced", library=library)
    yield "one channel", separate(pair[:1], dereverberate=True, **named)
    yield "network", separate(pair, source_model=torch.nn.Identity())
    for option in ("noise", "dereverberate", "moving"):
        yield option, separate(four, 2, preset="balanced", **{option: True})
    masks = make().stft(scene.images).abs().mean(1).expand(3, -1, -1, -1)
    yield "masks", partial(make().separate, ragged, lengths, masks=masks)
    yield "model", lambda: make(None).separate(ragged, model=make().separate(pair).model)
    fitted = make().separate(pair).model
    yield "model, batch", partial(make(), ragged, model=fitted)
    yield "dereverberate, batch", partial(make(dereverberate=True), ragged, lengths)
    yield "sound batch", partial(make(**named).separate, ragged[:2].expand(2, -1, -1, -1))
    yield "gradients", partial(gradients, dereverberate=True)
    for name, mixture in _flawed(four).items():
        yield f"rig: {name}", separate(mixture, noise=len(mixture) == 4)
    long = pair.tile(3)
    yield "stream", partial(stream, long, make(None, library=library), pair)
    yield "stream, moving", partial(stream, long, make(moving=True, noise=True))
    yield "stream, late", partial(stream, _late(long, [1], 0.4, 100), make())
    yield (
        "stream, silent",
        partial(stream, pad(long * torch.tensor([[1], [-1]]), (150000, 0)), make()),
    )
    for name in ("sisec/dev1_male3_liverec_250ms_1m", "rooms/panned_2x3", "rooms/sim_8x3_380ms"):
        for path in data.glob(f"{name}_mix.*"):
            yield name, separate(_read(path), None, preset="balanced")
    for path in scenes:
        yield f"clip: {path.stem}", separate(_read(path), None, noise="noise" in path.stem)


def _meetings(package: Any, data: Path, scenes: list[Path]) -> Iterator[Case]:
    meeting, fast = package.demo_meeting(), package.Enhancer(RATE, "fast")
    library = package.Library.train(package.demo_speech(), RATE, n_iterations=1)

    def both(enhancer: Any, mixture: Tensor, count: int | None = None) -> Any:
        return (turns := enhancer.find_turns(mixture, count)), enhancer(mixture, turns)

    yield "meeting", partial(both, package.Enhancer(RATE, library=library), meeting.mixture)
    yield "meeting, two speakers", partial(both, fast, meeting.mixture, 2)
    yield "meeting, long", partial(both, fast, _late(meeting.mixture.tile(7), [1, 2], 0.5, 60))
    many = torch.cat([meeting.mixture.tile(3, 1) + 0.1 * _hiss(12, 23 * RATE), meeting.mixture])
    for name, mixture in (_flawed(meeting.mixture) | {"many": many}).items():
        yield f"meeting: {name}", partial(fast, mixture, meeting.turns)
    for path in [*data.glob("real/walker.flac"), *scenes]:
        yield f"meeting: {path.stem}", partial(both, fast, _read(path))


def _commands(package: Any) -> Iterator[Case]:
    from torchsep.cli.main import main

    pair, meeting = package.demo_scene().mixture, package.demo_meeting()
    files = {"in/a": pair, "in/b": _late(pair, [1], 0.3), "in/c": pair[:, :90000]}
    files |= {"in/long": pair.tile(2), "talk": _late(meeting.mixture, [3], 0.2)}
    said = zip(meeting.turns, meeting.words, strict=True)
    keys = ("session_id", "speaker", "start_time", "end_time", "words")
    turns = [dict(zip(keys, ("talk", *turn, words), strict=True)) for turn, words in said]

    def run(line: str) -> Any:
        printed = io.StringIO()
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            Path("in").mkdir()
            Path("talk.json").write_text(json.dumps(turns))
            for name, audio in files.items():
                soundfile.write(f"{name}.wav", audio.T.numpy(), RATE, "FLOAT")
            with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(printed):
                status = main([*line.split(), "--preset=fast"])
            written = {str(path): _content(path, folder) for path in Path("out").rglob("[!.]*.*")}
        lines = re.split(r"[\r\n]", printed.getvalue())
        return status, written, sorted(text for text in lines if text.strip() and "%|" not in text)

    for line in (
        "separate in -n 3 -o out --block 6 --batch-size 3 --workers 0",
        "separate in -o out --block 6 --noise --format wav24 --workers 0",
        "meeting talk.wav -o out",
        "meeting talk.wav -o out --turns talk.json --format flac",
        "enhance recording talk.wav talk.json out -o out/cuts.jsonl --max-segment-length 3",
    ):
        yield line, partial(run, line)


def _read(path: Path) -> Tensor:
    return torch.from_numpy(soundfile.read(path, dtype="float32", always_2d=True)[0].T.copy())


def _content(path: Path, folder: str) -> Any:
    if path.suffix in (".wav", ".flac"):
        return _read(path)
    if ".torchsep" in path.parts:  # records hold the files' times
        return sorted(json.loads(path.read_text())["files"]) if path.suffix == ".json" else None
    text = re.sub(r'"time": [\d.]+', '"time": 0', path.read_text().replace(folder, ""))
    return list(map(json.loads, sorted(text.splitlines()))) if path.suffix == ".jsonl" else text


def _flattened(value: Any, place: str = "") -> Iterator[tuple[str, Any]]:
    """Each tensor or plain value within a result, with the way to it."""
    if hasattr(value, "__dataclass_fields__"):
        value = vars(value)
    if isinstance(value, list | tuple):
        yield f"{place} (count)", len(value)
        value = dict(enumerate(value))
    if not isinstance(value, dict):
        yield place, value
        return
    for key, item in value.items():
        yield from _flattened(item, f"{place}/{key}")


def _agreement(stored: Any, found: Any) -> float:
    """The signal-to-error ratio in dB, which is infinite for equal values."""
    if isinstance(stored, float) and isinstance(found, float):
        stored, found = torch.tensor(stored), torch.tensor(found)
    if not (isinstance(stored, Tensor) and isinstance(found, Tensor)):
        return torch.inf if type(stored) is type(found) and stored == found else -torch.inf
    if (stored.shape, stored.dtype) != (found.shape, found.dtype):
        return -torch.inf
    if torch.equal(stored, found):
        return torch.inf
    signal, error = (values.abs().double().norm() for values in (stored, stored - found))
    return float(20 * (signal / error).log10().nan_to_num(-999))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="where the outputs are stored")
    parser.add_argument("--checkout", help="the folder that holds the torchsep to run")
    parser.add_argument("--only", default="", metavar="PATTERN", help="of the cases' names")
    for kind in ("--clips", "--meetings"):
        parser.add_argument(kind, nargs="*", type=Path, default=[], help="further recordings")
    args = parser.parse_args()
    sys.path[:0] = [args.checkout] if args.checkout else []
    import torchsep
    from benchmarks.data import DATA
    from benchmarks.machine import Operators

    torch.set_num_threads(1)
    args.folder.mkdir(parents=True, exist_ok=True)
    changed = []
    for name, work in (
        *_clips(torchsep, DATA, args.clips),
        *_meetings(torchsep, DATA, args.meetings),
        *_commands(torchsep),
    ):
        if not re.search(args.only, name):
            continue
        with warnings.catch_warnings(record=True) as caught, Operators() as operators:
            warnings.simplefilter("always")
            result = work()
        found = dict(_flattened([result, [str(warning.message) for warning in caught]]))
        path, count = args.folder / (re.sub(r"\W+", "_", name) + ".pt"), len(operators.names)
        if not path.exists():
            torch.save((found, count), path)
            print(f"{name}: stored, {count} operators", flush=True)
            continue
        stored, before = torch.load(path)
        worst, place = min((_agreement(stored[key], found.get(key)), key) for key in stored)
        verdict = "identical" if worst == torch.inf else f"{worst:.0f} dB at {place}"
        print(f"{name}: {verdict}, {count - before:+} operators", flush=True)
        changed += [name] if not worst >= LEAST_AGREEMENT or count > before else []
    if changed:
        raise SystemExit(f"Changed: {'; '.join(changed)}")


if __name__ == "__main__":
    main()
