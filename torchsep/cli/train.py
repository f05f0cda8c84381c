"""`torchsep train`"""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from torchsep.cli import options
from torchsep.io.terminal import say


def add_to(commands: Any) -> ArgumentParser:
    more = "SPEAKERS_DIR holds one subfolder of clean speech for each speaker."
    parser = options.new_command(commands, "train", "train a library of speakers", more)
    add = parser.add_argument
    add("folder", type=Path, metavar="SPEAKERS_DIR")
    add("-o", "--output", type=Path, required=True, metavar="FILE", help="e.g. voices.safetensors")
    add("--n-bases", type=int, default=35, metavar="K", help="for each speaker (default: 35)")
    add("--beta", type=float, default=0.9, help="default: 0.9")
    add("--window", type=float, default=0.128, metavar="SECONDS", help="default: 0.128")
    add("--n-iterations", type=int, default=100, metavar="N", help="default: 100")
    add("--sample-rate", type=int, metavar="HZ", help="default: the lowest among the files")
    add("--seed", type=int, default=0, help="default: 0")
    add("--overwrite", action="store_true", help="replace an existing library")
    options.add_device(parser)
    return parser


def run(args: Namespace) -> int:
    from torchsep.library import Library
    from torchsep.runtime.devices import choose_device
    from torchsep.tasks.training import Speech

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
