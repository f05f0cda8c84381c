"""`torchsep separate`"""

import copy
import functools
from argparse import Namespace
from dataclasses import asdict
from typing import Any

from torchsep import plots
from torchsep.cli.parser import SETTING_FLAGS
from torchsep.corpus.jobs import find_jobs
from torchsep.corpus.ranks import Rank
from torchsep.corpus.runner import Options, Runner
from torchsep.corpus.store import Store, fingerprint
from torchsep.library import Library
from torchsep.pages.report import can_report
from torchsep.runtime import limits
from torchsep.runtime.devices import choose_device
from torchsep.separator import Separator


def run(args: Namespace) -> int:
    if args.report and not can_report():
        raise ImportError(f"--report: {plots.MISSING}")
    if args.block is not None and not 4 <= args.block < float("inf"):
        raise ValueError(f"--block is in seconds and must be at least 4, found {args.block}")
    if args.workers < 0:
        raise ValueError(f"--workers must be at least 0, found {args.workers}")
    rank = Rank.from_environment()
    device = choose_device(args.device, rank.local_index)
    rank.take_cores()
    separator = _separator(args).to(device)

    @functools.cache
    def separator_for(sample_rate: int) -> Separator:
        """All rates share one library and one set of compiled steps."""
        same = copy.copy(separator)
        same.sample_rate = sample_rate
        return same

    store = Store(args.output, _description(args, separator), args.overwrite)
    options = Options(
        device,
        separator.n_sources,
        args.format,
        args.block,
        args.batch_size,
        args.workers,
        args.report,
        args.quiet,
    )
    with rank.leaving_together():
        jobs = rank.share(find_jobs(args.inputs, store))
        tally = Runner(separator_for, store, options, rank).run(jobs)
    if not args.quiet and (tally.separated or tally.skipped or tally.failed != 1):
        who = f"rank {rank.index}: " if rank.count > 1 else ""
        print(
            f"{who}{tally.separated} separated, {tally.skipped} already done, "
            f"{tally.failed} failed; results in {args.output}"
        )
    return int(tally.failed > 0)


def _separator(args: Namespace) -> Separator:
    speakers = (
        None if args.speakers is None else [name.strip() for name in args.speakers.split(",")]
    )
    separator = Separator(
        args.n_sources,
        limits.MIN_SAMPLE_RATE,
        preset=args.preset,
        library=None if args.library is None else Library.load(args.library),
        speakers=speakers,
        seed=args.seed,
        **{name: getattr(args, name) for name in SETTING_FLAGS},
    )
    return separator.compile() if args.compile else separator


def _description(args: Namespace, separator: Separator) -> dict[str, Any]:
    """Everything that decides a result. A result made with other values is out of date."""
    return {
        "preset": args.preset,
        "n_sources": separator.n_sources,
        "speakers": separator.speakers,
        "library": None if args.library is None else fingerprint(args.library)["sha256"],
        "seed": args.seed,
        "format": args.format,
        "block": args.block,
        "report": args.report,
        **asdict(separator.settings),
    }
