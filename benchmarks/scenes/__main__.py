from argparse import ArgumentParser, RawTextHelpFormatter
from pathlib import Path

from benchmarks import scenes
from benchmarks.data import DATA
from benchmarks.scenes import (
    awkward,
    bands,
    calls,
    field,
    interviews,
    languages,
    rooms,
    sways,
    talk,
    varied,
    wide,
)
from benchmarks.scenes.materials import Materials


def main() -> None:
    parser = ArgumentParser(description=scenes.__doc__, formatter_class=RawTextHelpFormatter)
    sets = parser.add_subparsers(required=True, metavar="SET")
    for name, module in {
        "field": field,
        "awkward": awkward,
        "wide": wide,
        "rooms": rooms,
        "sways": sways,
        "talk": talk,
        "interviews": interviews,
        "varied": varied,
        "calls": calls,
        "languages": languages,
        "bands": bands,
    }.items():
        text = module.__doc__ or ""
        own = sets.add_parser(
            name,
            help=text.partition("\n")[0],
            description=text,
            formatter_class=RawTextHelpFormatter,
        )
        own.add_argument("out", type=Path, metavar="OUT")
        own.add_argument("--data", type=Path, default=DATA, help="see docs/results.md")
        own.add_argument("--seed", type=int, default=0)
        if kinds := getattr(module, "KINDS", None):
            own.add_argument(
                "--only", nargs="+", choices=list(kinds), dest="kinds", default=list(kinds)
            )
        if seconds := getattr(module, "SECONDS", None):
            own.add_argument("--seconds", type=float, default=seconds)
        own.set_defaults(make=module.make)
    options = vars(parser.parse_args())
    options.pop("make")(materials=Materials(options.pop("data")), **options)


if __name__ == "__main__":
    main()
