"""`torchsep utils`: the three helpers that gss's recipes call."""

from argparse import REMAINDER, ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from torchsep.cli import options
from torchsep.io.terminal import warn_of


def add_to(commands: Any) -> ArgumentParser:
    parser = options.new_command(commands, "utils", "helpers for the recipes of gss")
    helpers = parser.add_subparsers(dest="helper", required=True, metavar="HELPER")
    summary = "write RTTM as a lhotse supervision set"
    add = options.new_command(helpers, "rttm-to-supervisions", summary).add_argument
    add("rttm", type=Path, metavar="RTTM", help="a file, or a folder searched at any depth")
    add("output", type=Path, metavar="OUT")
    text = "each supervision gets channels 0 to N-1 (default: 1)"
    add("-c", "--channels", type=options.positive, default=1, metavar="N", help=text)
    add("--overwrite", action="store_true", help=options.EDITED)
    more = "segments.jsonl.gz gives DIR/segments.1.jsonl.gz, ... Each part is a stretch of time."
    add = options.new_command(helpers, "split", "split a cut set into parts", more).add_argument
    add("n_parts", type=options.positive, metavar="N")
    add("manifest", type=Path, metavar="MANIFEST")
    add("output", type=Path, metavar="DIR")
    add("--overwrite", action="store_true", help=options.EDITED)
    summary = "fail if run.pl would start more jobs than this machine has GPUs"
    add = options.new_command(helpers, "gpu_check", summary).add_argument
    add("n_jobs", type=options.positive, metavar="JOBS")
    add("launcher", metavar="CMD", help="Kaldi's run.pl, queue.pl, ...")
    add("launcher_options", nargs=REMAINDER, metavar="...", help="ignored")
    return parser


def run(args: Namespace) -> int:
    from torchsep.corpus.replacing import Rule
    from torchsep.tasks import recipes

    rule = Rule(f"utils {args.helper}", getattr(args, "overwrite", False))
    if args.helper == "rttm-to-supervisions":
        warnings = recipes.write_supervisions(args.rttm, args.output, args.channels, rule)
    elif args.helper == "split":
        warnings = recipes.split_cuts(args.manifest, args.n_parts, args.output, rule)
    else:
        warnings = recipes.check_gpus(args.n_jobs, args.launcher)
    warn_of(warnings)
    return 0
