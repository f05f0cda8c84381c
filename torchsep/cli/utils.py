"""`torchsep utils`: the three helpers that gss's recipes call."""

from argparse import Namespace
from collections import Counter
from pathlib import Path

import torch

from torchsep.io import cuts
from torchsep.io.matching import read_folder
from torchsep.io.terminal import warn_of
from torchsep.io.turns import read_file
from torchsep.jobs.replacing import Rule
from torchsep.jobs.store import save_files


def run(args: Namespace) -> int:
    rule = Rule(f"utils {args.helper}", getattr(args, "overwrite", False))
    if args.helper == "rttm-to-supervisions":
        warnings = write_supervisions(args.rttm, args.output, args.channels, rule)
    elif args.helper == "split":
        warnings = split_cuts(args.manifest, args.n_parts, args.output, rule)
    else:
        warnings = check_gpus(args.n_jobs, args.launcher)
    warn_of(warnings)
    return 0


def write_supervisions(rttm: Path, output: Path, n_channels: int, rule: Rule) -> list[str]:
    files, faults = read_folder(rttm, {".rttm"}) if rttm.is_dir() else ([read_file(rttm)], {})
    if faults or not files:
        raise ValueError(next(iter(faults.values()), f"{rttm} holds no .rttm file"))
    entries, counts, n_empty = [], Counter[str](), 0
    for file in files:
        for name, turns in file.recordings.items():
            name = name or file.path.stem
            for turn in turns:
                entry = cuts.supervision(f"{name}-{counts[name]:06d}", name, turn, n_channels)
                counts[name] += 1
                if entry["duration"] > 0:
                    entries.append(entry)
                else:
                    n_empty += 1
    rule.protect(file.path for file in files)
    warnings = [warning for file in files for warning in file.warnings]
    warnings += save_files({output: cuts.encoded(output, entries)}, rule)
    if n_empty:
        warnings.append(f"turns of no length were left out: {n_empty}")
    return warnings


def split_cuts(manifest: Path, n_parts: int, folder: Path, rule: Rule) -> list[str]:
    """Give each part a stretch of time, since the cuts of one stretch share their work."""
    found = sorted(
        cuts.read_cuts(manifest), key=lambda cut: (cut.recording_id, cut.start + cut.end)
    )
    if len(found) < n_parts:  # lhotse could not combine the empty results
        raise ValueError(f"{manifest} has {len(found)} cuts, too few for {n_parts} parts")
    plain, files = Path(manifest.name.removesuffix(".gz")), {}
    for index in range(n_parts):
        first, last = (-(-len(found) * n // n_parts) for n in (index, index + 1))
        name = f"{plain.stem}.{index + 1}{manifest.name.removeprefix(plain.stem)}"
        files[folder / name] = cuts.encoded(folder / name, [cut.entry for cut in found[first:last]])
    rule.protect([manifest])
    return save_files(files, rule)


def check_gpus(n_jobs: int, launcher: str) -> list[str]:
    """Check the GPUs if the jobs are to run on this machine, as they do under run.pl."""
    if n_jobs == 1 or [Path(word).name for word in launcher.split()[:1]] != ["run.pl"]:
        return []
    if (count := torch.cuda.device_count()) < n_jobs:
        found = f"run.pl would start {n_jobs} jobs on this machine, which has {count} GPUs"
        raise ValueError(f"{found}; set the number of jobs to {max(1, count)}")
    mode = "in exclusive mode (`nvidia-smi -c 3`)"
    return [f"each job takes a GPU of its own only {mode}; otherwise they share the first"]
