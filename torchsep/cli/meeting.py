"""`torchsep meeting`"""

import hashlib
import json
from argparse import ArgumentParser, Namespace
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchsep.arguments.presets import MEETING_PRESETS
from torchsep.cli import options

if TYPE_CHECKING:
    from torchsep.corpus.jobs import Job
    from torchsep.files.turn_matching import Match


def add_to(commands: Any) -> ArgumentParser:
    more = (
        "talk.flac gives, under OUT/talk, a file for each turn in turns/, a full-length track for "
        "each speaker, and turns.rttm and turns.json (SegLST). After any interruption, the same "
        "command finishes what is missing."
    )
    parser = options.new_command(commands, "meeting", "enhance each turn of meetings", more)
    add = parser.add_argument
    text = "RTTM, SegLST, STM, WebVTT, TextGrid or whisperX's JSON (default: find the turns)"
    add("--turns", type=Path, metavar="FILE_OR_FOLDER", help=text)
    add("-n", "--n-speakers", type=int, metavar="SPEAKERS", help="default: count them")
    add("--library", type=Path, metavar="FILE", help="trained speakers, to name those found")
    options.add_preset(parser, MEETING_PRESETS)
    options.add_corpus(parser)
    return parser


def run(args: Namespace) -> int:
    from torchsep.arguments.checks import check_speaker_count
    from torchsep.cli import corpus_run
    from torchsep.corpus.records import Description, fingerprint
    from torchsep.corpus.runner import Runner
    from torchsep.corpus.store import Store
    from torchsep.enhancer import Enhancer
    from torchsep.library import Library
    from torchsep.runtime import limits
    from torchsep.tasks.meeting import Enhancing

    if args.turns is not None and (args.n_speakers is not None or args.library is not None):
        raise ValueError("--turns names the speakers, so -n and --library cannot go with it")
    check_speaker_count(args.n_speakers)
    rank, device = corpus_run.begin(args)
    library = None if args.library is None else Library.load(args.library)
    rate, repair = limits.MIN_SAMPLE_RATE, not args.no_repair  # each file has its own rate
    enhancer = Enhancer(rate, args.preset, library=library, repair=repair)
    chosen = ("command", "preset", "n_speakers", "format", "report", "channels", "no_repair")
    defaults = asdict(enhancer.settings)
    settings = {name: getattr(args, name) for name in chosen} | defaults
    settings |= {"library": args.library and fingerprint(args.library)["sha256"], "turns": None}
    settings |= corpus_run.reading_settings(args)
    store = Store(args.output, Description(settings, list(defaults)), args.overwrite)
    config, report = enhancer.configuration, settings if args.report else None
    task = Enhancing(config, device, args.format, report, args.n_speakers, enhancer.voiceprints)
    with rank.leaving_together(), task.open_files:
        jobs = corpus_run.find_jobs(args, store, rank)
        task.given = {} if args.turns is None else _given_turns(args.turns, jobs)
        for name, match in task.given.items():
            text = json.dumps([[*turn, turn.words or ""] for turn in match.turns])
            store.particulars[name] = {"turns": hashlib.sha256(text.encode()).hexdigest()}
        tally = Runner(task, store, rank, device, 0, args.quiet).run(jobs)
    return corpus_run.finish(args, rank, tally, "enhanced")


def _given_turns(path: Path, jobs: list["Job"]) -> dict[Path, "Match"]:
    """Read each job's turns. A job that has none gets the cause as its error."""
    from torchsep.files.turn_matching import Recording, TurnFiles

    recordings, given = [], {}
    for job in jobs:
        names = [job.label, job.name.as_posix(), job.name.name, job.path.stem, job.path.name]
        recordings.append(Recording(list(filter(None, names)), job.path))
    for job, match in zip(jobs, TurnFiles(path).match(recordings), strict=True):
        job.error = job.error or match.error
        if job.error is None:
            given[job.name] = match
    return given
