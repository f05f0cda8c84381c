"""`torchsep evaluate`"""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from torchsep.cli import options


def add_to(commands: Any) -> ArgumentParser:
    more = "Prints the image metrics, and the source metrics of the first channel, in dB."
    parser = options.new_command(commands, "evaluate", "score estimates against true images", more)
    for name, text in (
        ("reference", "true images"),
        ("estimate", "separated images, in any order"),
    ):
        parser.add_argument(
            f"--{name}", nargs="+", type=Path, required=True, metavar="FILE", help=text
        )
    return parser


def run(args: Namespace) -> int:
    from torchsep.tasks.evaluation import print_scores

    print_scores(args.reference, args.estimate)
    return 0
