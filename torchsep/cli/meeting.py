"""`torchsep meeting`"""

from argparse import ArgumentParser, Namespace
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchsep.cli import options
from torchsep.meeting.settings import MEETING_PRESETS
from torchsep.separation.settings import DEFAULT_MODEL

if TYPE_CHECKING:
    import torch

    from torchsep.corpus.jobs import Job
    from torchsep.io.matching import Match
    from torchsep.tasks.finished import FinishedMeetings
    from torchsep.tasks.transcription import Transcribing


def add_to(commands: Any) -> ArgumentParser:
    more = (
        "talk.flac gives, under OUT/talk, a file for each turn in turns/, a full-length track for "
        "each speaker, and turns.rttm and turns.json (SegLST). After any interruption, the same "
        "command finishes what is missing. --transcribe and --report can be added to a finished "
        "folder."
    )
    parser = options.new_command(commands, "meeting", "enhance each turn of meetings", more)
    add = parser.add_argument
    text = "RTTM, SegLST, STM, WebVTT, TextGrid or whisperX's JSON (default: find the turns)"
    add("--turns", type=Path, metavar="FILE_OR_FOLDER", help=text)
    add("-n", "--n-speakers", type=int, metavar="SPEAKERS", help="default: count them")
    add("--library", type=Path, metavar="FILE", help="trained speakers, to name those found")
    text = "write the words too: transcript.txt, .srt and .vtt, and `words` in turns.json"
    add("--transcribe", action="store_true", help=text)
    add("--model", metavar="NAME_OR_FOLDER", help=f"a Whisper model (default: {DEFAULT_MODEL})")
    add("--language", metavar="CODE", help="that is spoken, such as en (default: detect it)")
    options.add_preset(parser, MEETING_PRESETS)
    options.add_corpus(parser)
    return parser


def run(args: Namespace) -> int:
    from torchsep.cli import corpus_run
    from torchsep.corpus.results import Description, content_hash
    from torchsep.corpus.runner import Runner
    from torchsep.enhancer import Enhancer
    from torchsep.library import Library
    from torchsep.runtime import limits
    from torchsep.runtime.limits import check_speaker_count
    from torchsep.tasks.finished import FinishedMeetings
    from torchsep.tasks.meeting import Enhancing
    from torchsep.tasks.meeting_report import Reporting

    if args.turns is not None and (args.n_speakers is not None or args.library is not None):
        raise ValueError("--turns names the speakers, so -n and --library cannot go with it")
    if not args.transcribe and (args.model is not None or args.language is not None):
        raise ValueError("--model and --language are for a transcript; pass --transcribe too")
    check_speaker_count(args.n_speakers)
    rank, device = corpus_run.begin(args)
    library = None if args.library is None else Library.load(args.library)
    rate, repair = limits.MIN_SAMPLE_RATE, not args.no_repair  # each file has its own rate
    enhancer = Enhancer(rate, args.preset, library=library, repair=repair)
    chosen = ("command", "preset", "n_speakers", "format", "report", "channels", "no_repair")
    defaults = asdict(enhancer.settings)
    settings = {name: getattr(args, name) for name in chosen} | defaults
    settings |= {"library": args.library and content_hash(args.library), "turns": None}
    settings |= corpus_run.reading_settings(args)
    description, config = Description(settings, list(defaults), ["report"]), enhancer.configuration
    finished = FinishedMeetings(store := corpus_run.store_of(args), args.format, {})
    common = config, device, args.format, finished
    task = Enhancing(description, *common, args.n_speakers, enhancer.voiceprints)
    transcribing = _transcribing(args, finished, device) if args.transcribe else None
    runner = partial(Runner, store=store, rank=rank, device=device, quiet=args.quiet)
    with rank.leaving_together(), store:
        with task.open_files:
            jobs = corpus_run.find_jobs(args, store, rank)
            if args.turns is not None:
                finished.given.update(_given_turns(args.turns, jobs))
                paths = (path for match in finished.given.values() for path in match.paths)
                store.rule.protect(paths, stand_in=True)
            tallies = {"enhanced": runner(task).run(jobs)}
        # Whichever rank has finished a meeting adds to it, so that none waits for another.
        jobs, n_failed = tallies["enhanced"].finished, 0
        if transcribing:
            adding = runner(transcribing, shares=False, title="transcribing")
            tallies["transcribed"] = adding.run(jobs)
        if args.report:
            with (reporting := Reporting(Description({}), *common)).open_files:
                n_failed = len(runner(reporting, shares=False, title="report").run(jobs).failed)
    statuses = [corpus_run.finish(args, rank, tally, verb) for verb, tally in tallies.items()]
    return int(any(statuses) or n_failed > 0)


def _transcribing(
    args: Namespace, finished: "FinishedMeetings", device: "torch.device"
) -> "Transcribing":
    """Load the model before any work is done, so that a mistake shows at once."""
    from torchsep.corpus.results import Description
    from torchsep.tasks.transcription import Transcribing
    from torchsep.transcription.whisper import Whisper

    model = DEFAULT_MODEL if args.model is None else args.model
    model = str(Path(model).resolve()) if model and Path(model).is_dir() else model
    recogniser = Whisper(model, device)
    language = None if args.language is None else recogniser.code_of(args.language)
    description = Description({"model": model, "language": language}, ["model"] * (not args.model))
    return Transcribing(finished, recogniser, device, description)


def _given_turns(path: Path, jobs: list["Job"]) -> dict[Path, "Match"]:
    """Read each job's turns. A job that has none gets the cause as its error."""
    from torchsep.io.matching import Recording, TurnFiles

    recordings, given = [], {}
    for job in jobs:
        names = [job.label, job.name.as_posix(), job.name.name, job.path.stem, job.path.name]
        recordings.append(Recording(list(filter(None, names)), job.path))
    for job, match in zip(jobs, TurnFiles(path).match(recordings), strict=True):
        job.error = job.error or match.error
        if job.error is None:
            given[job.name] = match
    return given
