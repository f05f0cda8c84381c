"""`torchsep debleed`"""

from argparse import ArgumentParser, Namespace
from dataclasses import replace
from typing import Any

from torchsep.cli import options
from torchsep.io.formats import FORMATS


def add_to(commands: Any) -> ArgumentParser:
    summary = "remove the bleed from recordings with a microphone for each talker"
    more = (
        "talk.wav gives OUT/talk/talk.wav. Outputs keep the inputs' names, rate and length, so "
        "that they drop back into an editor. After any interruption, the same command finishes "
        "what is missing."
    )
    parser = options.new_command(commands, "debleed", summary, more)
    options.add_inputs(parser)
    add = parser.add_argument
    text = "clean only these, counted from 0, and pass the others on as they are"
    add("--channels", type=options.channel_list, metavar="0,2,4", help=text)
    text = "each track is a file: the files named are one recording, and so are those in a folder"
    add("--join", action="store_true", help=text)
    options.add_reading(parser, repairs=False)
    options.add_device(parser)
    add("--format", choices=FORMATS, help="default: each input's own, or float WAV for a lossy one")
    options.add_results(parser)
    return parser


def run(args: Namespace) -> int:
    from torchsep.cli import corpus_run
    from torchsep.corpus.jobs import Finder
    from torchsep.corpus.results import Description
    from torchsep.corpus.runner import Runner
    from torchsep.io.finding import by_folder
    from torchsep.tasks.debleeding import Debleeding

    rank, device = corpus_run.begin(args)
    settings = {name: getattr(args, name) for name in ("command", "format", "report", "channels")}
    settings |= corpus_run.reading_settings(args)
    reading = replace(corpus_run.reading_of(args), pad=args.pad or "end")
    task = Debleeding(Description(settings), device, args.format, args.report)
    with rank.leaving_together(), corpus_run.store_of(args) as store, task.open_files:
        jobs = corpus_run.find_jobs(args, store, rank, Finder(store, reading, args.join, by_folder))
        tally = Runner(task, store, rank, device, args.quiet).run(jobs)
    return corpus_run.finish(args, rank, tally, "cleaned")
