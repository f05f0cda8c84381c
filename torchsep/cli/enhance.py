"""`torchsep enhance recording` and `enhance cuts`, with the arguments of gss."""

import cProfile
import marshal
import math
from argparse import SUPPRESS, ArgumentParser, Namespace
from contextlib import nullcontext
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchsep.cli import options
from torchsep.io.terminal import say, warn_of
from torchsep.meeting.settings import MEETING_PRESETS

if TYPE_CHECKING:
    from torchsep.algorithm.times import Turn

_IGNORED = "accepted and ignored: the work is done once for each stretch of a recording"
_SECONDS: dict[str, Any] = {"type": float, "metavar": "SECONDS"}


def add_to(commands: Any) -> ArgumentParser:
    more = "Each turn goes to DIR/REC/REC-SPEAKER-SSSSSS_EEEEEE.flac, in hundredths of a second."
    parser = options.new_command(commands, "enhance", "enhance turns, as gss does", more)
    kinds = parser.add_subparsers(dest="kind", required=True, metavar="KIND")
    recording = options.new_command(kinds, "recording", "one recording and its RTTM", more)
    recording.add_argument("recording", type=Path, metavar="RECORDING")
    recording.add_argument("rttm", type=Path, metavar="RTTM")
    recording.add_argument("--recording-id", metavar="ID", help="default: the file's name")
    cuts = options.new_command(kinds, "cuts", "lhotse cut sets", more)
    cuts.add_argument("cuts_per_recording", type=Path, metavar="CUTS_PER_RECORDING")
    cuts.add_argument("cuts_per_segment", type=Path, metavar="CUTS_PER_SEGMENT")
    text = "by how much a recording's files may differ in length (at least 3 s, or 2%%)"
    cuts.add_argument("--duration-tolerance", default=0.0, help=text, **_SECONDS)
    _add_shared(recording)
    _add_shared(cuts)
    return parser


def _add_shared(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("output", type=Path, metavar="DIR")
    add("-c", "--channels", type=options.channel_list, metavar="0,2,4", help="counted from 0")
    add("-i", "--bss-iterations", type=options.positive, metavar="N", help="default: the preset's")
    for name, text in (("wpe", "dereverberation"), ("garbage-class", "a class for noise")):
        dest, without = name.replace("-", "_"), f"no {text.removeprefix('a ')}"
        text = f"{text} (the default)"
        add(f"--use-{name}", dest=dest, action="store_true", default=True, help=text)
        add(f"--no-{name}", dest=dest, action="store_false", default=SUPPRESS, help=without)
    for name, default, text in (
        ("--context-duration", 15.0, "audio used around a lone turn"),
        ("--min-segment-length", 0.0, "shorter turns are dropped"),
        ("--max-segment-length", 15.0, "longer turns are cut"),
    ):
        add(name, default=default, help=f"{text} (default: {default:g})", **_SECONDS)
    add("--max-batch-duration", help=_IGNORED, **_SECONDS)
    for name in ("--max-batch-cuts", "--num-buckets", "--num-workers"):
        add(name, type=int, metavar="N", help=_IGNORED)
    add("--profiler-output", type=Path, metavar="FILE", help="write cProfile's statistics there")
    add("-o", "--enhanced-manifest", type=Path, metavar="FILE", help="the outputs' lhotse cut set")
    add("--force-overwrite", action="store_true", help="make every segment again, edited ones too")
    options.add_reading(parser)
    options.add_preset(parser, MEETING_PRESETS)
    options.add_device(parser)
    add("-q", "--quiet", action="store_true", help="print only warnings and errors")


def run(args: Namespace) -> int:
    from torchsep.cli import corpus_run
    from torchsep.corpus.replacing import Rule
    from torchsep.corpus.results import Description
    from torchsep.corpus.runner import Runner
    from torchsep.corpus.store import Store, save_files
    from torchsep.enhancer import Enhancer
    from torchsep.runtime import limits
    from torchsep.tasks import sessions
    from torchsep.tasks.segments import EnhancingSegments

    if not args.max_segment_length >= 0.02 or not math.isfinite(args.min_segment_length):
        raise ValueError("--max-segment-length must be at least 0.02 s, and the minimum a number")
    rank, device = corpus_run.begin(args)
    chosen = {"n_iterations": args.bss_iterations, "context": args.context_duration}
    chosen |= {"dereverberate": args.wpe, "noise_class": args.garbage_class}
    chosen["repair"] = not args.no_repair
    config = Enhancer(limits.MIN_SAMPLE_RATE, args.preset, **chosen).configuration
    reading = corpus_run.reading_of(args)
    if args.kind == "cuts":
        paths = args.cuts_per_recording, args.cuts_per_segment
        reading = replace(reading, slack=args.duration_tolerance)
        found = sessions.of_cuts(*paths, reading, config.settings.most_channels)
    else:
        found = [sessions.of_rttm(args.recording, args.rttm, args.recording_id, reading)]
    rule = Rule("enhance", args.force_overwrite, "--force-overwrite", as_gss=True)
    rule.protect(path for session in found for path in session.inputs)
    rule.protect(paths if args.kind == "cuts" else [args.rttm])
    for path in filter(None, (args.enhanced_manifest, args.profiler_output)):
        rule.check_is_no_input(path)
    settings = asdict(config.settings) | {"preset": args.preset, "no_repair": args.no_repair}
    defaulted = [name for name in asdict(config.settings) if chosen.get(name) is None]
    description = Description(settings | corpus_run.reading_settings(args), defaulted)
    lengths = args.min_segment_length, args.max_segment_length
    task = EnhancingSegments(
        description, config, device, "flac", *lengths, bool(args.enhanced_manifest)
    )
    profile = cProfile.Profile() if args.profiler_output else None
    store = Store(args.output, rule, keeps_manifest=False)
    with rank.leaving_together(), store, task.open_files, profile or nullcontext():
        jobs = [job for session in found for job in task.jobs_of(session)]
        if rank.index == 0:
            warn_of(task.warnings + task.leftovers(jobs, store))
        tally = Runner(task, store, rank, device, args.quiet).run(jobs)
    done, files = task.finished_segments(store, set(tally.finished)), {}
    # A rank cannot tell another's failure from its being at work, so only a whole set is listed.
    if args.enhanced_manifest and (len(done) == len(task.listed) or not rank.has_a_share):
        files[args.enhanced_manifest] = _manifest(args.enhanced_manifest, done)
    if profile and rank.index == 0:
        profile.create_stats()
        files[args.profiler_output] = marshal.dumps(profile.stats)
    warn_of(save_files(files, rule.without_gss()))
    if not args.quiet and (task.listed or not tally.failed):
        so_far = f"rank {rank.index} of {rank.count}: so far " if rank.has_a_share else ""
        say(f"{so_far}{len(done)} of {len(task.listed)} segments are in {args.output}")
    return int(bool(tally.failed))


def _manifest(path: Path, segments: "dict[Path, Turn]") -> bytes:
    from torchsep.io import cuts
    from torchsep.io.reader import probe

    return cuts.encoded(
        path, [cuts.cut_of(file, probe(file), turn) for file, turn in segments.items()]
    )
