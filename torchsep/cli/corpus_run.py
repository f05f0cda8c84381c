"""What the commands that run a task over a corpus share."""

import warnings
from argparse import Namespace
from dataclasses import replace

import torch

from torchsep.corpus.jobs import Finder, Job
from torchsep.corpus.ranks import Rank
from torchsep.corpus.replacing import Rule
from torchsep.corpus.runner import Tally
from torchsep.corpus.store import Store
from torchsep.io.reader import Source
from torchsep.io.terminal import remark, say
from torchsep.rig.findings import RigWarning
from torchsep.runtime.devices import choose_device
from torchsep.tasks.messages import counted


def begin(args: Namespace) -> tuple[Rank, torch.device]:
    warnings.simplefilter("ignore", RigWarning)  # the runner says them, with the file's name
    warnings.filterwarnings("ignore", "clamping frac")
    rank = replace(Rank.from_environment(), names_device=":" in (args.device or ""))
    device = choose_device(args.device, rank.local_index)
    rank.take_cores()
    return rank, device


def reading_of(args: Namespace) -> Source:
    """Say how the flags want files read, as a source that has no paths yet."""
    return Source((), args.channels, all_tracks=args.all_tracks, pad=args.pad)


def reading_settings(args: Namespace) -> dict[str, bool]:
    """Give the settings that change what is read. See `results.RECORDED_IF_SET`."""
    chosen = {"all_tracks": args.all_tracks, "pad_start": args.pad == "start"}
    return {name: True for name, is_set in chosen.items() if is_set}


def store_of(args: Namespace) -> Store:
    rule = Rule(args.command, args.overwrite)
    rule.protect([getattr(args, "library", None)])
    return Store(args.output, rule)


def find_jobs(args: Namespace, store: Store, rank: Rank, finder: Finder | None = None) -> list[Job]:
    finder = finder or Finder(store, reading_of(args), args.join)
    jobs = finder.find(args.inputs)
    if (count := finder.passed_over.total()) and rank.index == 0 and not args.quiet:
        reasons = ", ".join(f"{n} {reason}" for reason, n in finder.passed_over.most_common())
        remark(f"passed over {counted(count, 'file')}: {reasons}")
    return jobs


def finish(args: Namespace, rank: Rank, tally: Tally, verb: str) -> int:
    done, skipped, failed = map(len, (tally.done, tally.skipped, tally.failed))
    if not args.quiet and (done or skipped or failed != 1):
        counts = f"{done} {verb}, {skipped} already done, {failed} failed"
        share = f"rank {rank.index} of {rank.count}, its share only: " if rank.has_a_share else ""
        say(f"{share}{counts}; results in {args.output}")
    return int(failed > 0)
