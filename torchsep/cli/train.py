"""`torchsep train`: a library from a folder of speakers."""

from argparse import Namespace
from collections.abc import Iterator, Mapping
from pathlib import Path

import torch
from torch import Tensor

from torchsep.dsp.resampling import resampled
from torchsep.dsp.times import one_spelling
from torchsep.io.finding import look_in
from torchsep.io.formats import AudioError
from torchsep.io.reader import probe, read_named
from torchsep.io.terminal import say
from torchsep.library import Library
from torchsep.runtime.devices import choose_device


def run(args: Namespace) -> int:
    if replaces := args.output.exists():
        try:
            Library.load(args.output)
        except ValueError as error:
            raise ValueError(f"{error}, so it is not replaced; choose another name") from error
        if not args.overwrite:
            raise ValueError(f"{args.output} exists; pass --overwrite to replace it")
    speech = Speech(args.folder, args.sample_rate, choose_device(args.device))
    args.output.parent.mkdir(parents=True, exist_ok=True)
    chosen = {name: getattr(args, name) for name in ("window", "n_iterations", "seed")}
    library = Library.train(speech, speech.sample_rate, args.n_bases, args.beta, **chosen)
    library.save(args.output)
    say(f"{'replaced' if replaces else 'wrote'} {args.output}: {library}")
    return 0


class Speech(Mapping[str, list[Tensor]]):
    """Reads one speaker at a time, so that only one is ever in memory."""

    def __init__(self, folder: Path, sample_rate: int | None, device: torch.device) -> None:
        folders = [path for path in sorted(folder.iterdir()) if path.is_dir()]
        self.files: dict[str, list[Path]] = {}
        for path in (path for path in folders if path.name[0] != "."):
            self.files.setdefault(one_spelling(path.name), []).extend(_audio_in(path))
        if not self.files:
            raise ValueError(
                f"{folder} must hold one subfolder of speech for each speaker, found none"
            )
        lowest = min(_rate(path) for paths in self.files.values() for path in paths)
        self.sample_rate, self.device = lowest if sample_rate is None else sample_rate, device

    def __len__(self) -> int:
        return len(self.files)

    def __iter__(self) -> Iterator[str]:
        return iter(self.files)

    def __getitem__(self, name: str) -> list[Tensor]:
        say(f"training {name} ({list(self.files).index(name) + 1} of {len(self)})")
        read = map(read_named, self.files[name])
        return [resampled(*file, self.sample_rate).to(self.device) for file in read]


def _audio_in(folder: Path) -> list[Path]:
    contents = look_in(folder)
    if contents.unreadable:
        raise contents.unreadable[0]
    if not contents.audio:
        raise ValueError(f"{folder} holds no audio files")
    return contents.audio


def _rate(path: Path) -> int:
    try:
        return probe(path).sample_rate
    except AudioError as error:
        raise AudioError(f"{path}: {error}") from error
