"""`torchsep train`"""

from argparse import Namespace
from collections.abc import Iterator, Mapping
from pathlib import Path

import torch
from torch import Tensor

from torchsep.files.audio import AudioError, probe, read_named
from torchsep.files.finding import audio_in
from torchsep.library import Library
from torchsep.runtime.devices import choose_device


class _Speech(Mapping[str, list[Tensor]]):
    """Reads one speaker at a time, so that only one is ever in memory."""

    def __init__(
        self, files: dict[str, list[Path]], sample_rate: int, device: torch.device
    ) -> None:
        self.files, self.sample_rate, self.device = files, sample_rate, device

    def __len__(self) -> int:
        return len(self.files)

    def __iter__(self) -> Iterator[str]:
        return iter(self.files)

    def __getitem__(self, name: str) -> list[Tensor]:
        print(f"training {name} ({list(self.files).index(name) + 1} of {len(self)})", flush=True)
        return [self._read(path).to(self.device) for path in self.files[name]]

    def _read(self, path: Path) -> Tensor:
        waveform, sample_rate = read_named(path)
        if sample_rate == self.sample_rate:
            return waveform
        try:
            from torchaudio.functional import resample
        except (ImportError, OSError, RuntimeError) as error:
            raise ImportError(
                f"{path} is at {sample_rate} Hz, not {self.sample_rate}, and torchaudio, which "
                f"resamples it, does not import ({error}); install one that matches torch"
            ) from error
        resampled: Tensor = resample(waveform, sample_rate, self.sample_rate)
        return resampled


def run(args: Namespace) -> int:
    if args.output.exists() and not args.overwrite:
        raise ValueError(f"{args.output} exists; pass --overwrite to replace it")
    device = choose_device(args.device)
    folders = [path for path in sorted(args.folder.iterdir()) if path.is_dir()]
    files = {one.name: list(audio_in(one)) for one in folders if not one.name.startswith(".")}
    if not files:
        raise ValueError(
            f"{args.folder} must hold one subfolder of speech for each speaker, found none"
        )
    rates = []
    for name, paths in files.items():
        if not paths:
            raise ValueError(f"{args.folder / name} holds no audio files")
        for path in paths:
            try:
                rates.append(probe(path).sample_rate)
            except AudioError as error:
                raise AudioError(f"{path}: {error}") from error
    args.output.parent.mkdir(parents=True, exist_ok=True)
    sample_rate = min(rates) if args.sample_rate is None else args.sample_rate
    library = Library.train(
        _Speech(files, sample_rate, device),
        sample_rate,
        args.n_bases,
        args.beta,
        window=args.window,
        n_iterations=args.n_iterations,
        seed=args.seed,
    )
    library.save(args.output)
    print(f"wrote {args.output}: {library}")
    return 0
