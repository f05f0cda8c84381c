"""Separate a list of jobs: read ahead, compute, write behind, and go on past a bad file."""

import sys
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, contextmanager
from dataclasses import dataclass
from typing import Any

import soundfile
import torch
from torch import Tensor
from torch.nn.functional import pad
from tqdm import tqdm

from torchsep.arguments.checks import lacks_spatial_information
from torchsep.corpus import batches
from torchsep.corpus.batches import Loaded
from torchsep.corpus.jobs import Job
from torchsep.corpus.ranks import Rank
from torchsep.corpus.store import Store, fingerprint
from torchsep.files import audio
from torchsep.files.images import ImageWriter, check_format
from torchsep.pages.report import render
from torchsep.results import Separation, source_labels
from torchsep.separator import NO_SPATIAL_INFORMATION, Separator

REPORT = "report.html"
# Memory is estimated for this many sources when they have yet to be counted.
_TYPICAL_SOURCES = 4
_FILE_ERRORS = (ValueError, OSError, soundfile.SoundFileError)


@dataclass(frozen=True)
class Options:
    device: torch.device
    n_sources: int | None
    format: str = "wav"
    block: float | None = None
    batch_size: int | None = None
    workers: int = 1
    report: bool = False
    quiet: bool = False


@dataclass
class Tally:
    separated: int = 0
    skipped: int = 0
    failed: int = 0


@dataclass
class _Finding:
    """What is known of a file beside its images."""

    speakers: list[Any] | None = None
    seconds: float = 0.0
    page: str | None = None


class Runner:
    def __init__(
        self, separator_for: Callable[[int], Separator], store: Store, options: Options, rank: Rank
    ) -> None:
        self.separator_for, self.store, self.options, self.rank = (
            separator_for,
            store,
            options,
            rank,
        )
        self.tally = Tally()
        self._n_sources = options.n_sources or _TYPICAL_SOURCES
        self._most_samples = float("inf")
        self._writing: deque[tuple[Job, Future[list[str]]]] = deque()

    def run(self, jobs: list[Job]) -> Tally:
        jobs = [job for job in jobs if self._is_wanted(job)]
        whole = [job for job in jobs if not self._is_long(job)]
        options = self.options
        most = 1 if options.report or options.n_sources is None else options.batch_size
        sharers = 1 if options.device.type == "cuda" else self.rank.local_count
        budget = 0.6 * batches.free_memory(options.device) / sharers
        grouped = batches.group(whole, self._n_sources, options.device, budget, most)
        reader = batches.read_ahead(grouped, options.workers)  # forks before any thread starts
        self._progress = tqdm(
            total=sum(job.header.seconds for job in jobs),
            bar_format="{l_bar}{bar}| {n:.0f}/{total:.0f} s of audio [{elapsed}<{remaining}]",
            disable=options.quiet or not jobs,
            position=self.rank.local_index,
            mininterval=0.2 if sys.stderr.isatty() else 30,
        )
        with self._progress, ThreadPoolExecutor(1) as self._writer, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "the channels hold no spatial|clamping frac")
            for batch in reader:
                for item in batch:
                    if item.error is not None:
                        self._fail(item.job, item.error)
                self._separate_halving([item for item in batch if item.error is None])
                self._progress.update(sum(item.job.header.seconds for item in batch))
                self._collect(keep=len(batch))
            self._collect(keep=0)
            for job in filter(self._is_long, jobs):
                with self._reporting(job):
                    self._succeed(self._separate_long(job))
        return self.tally

    def _is_wanted(self, job: Job) -> bool:
        with self._reporting(job):
            if job.error is not None:
                raise ValueError(job.error)
            check_format(self.options.format, job.header)
            if not self.store.is_done(job.name, job.path):
                return True
            self.tally.skipped += 1
        return False

    def _block(self, job: Job) -> float:
        return self.options.block or batches.block_seconds(job.header, self._n_sources)

    def _is_long(self, job: Job) -> bool:
        return job.header.seconds > 1.25 * self._block(job)

    def _separate_halving(self, batch: list[Loaded]) -> None:
        """Halve a batch that fails, until it fits or the file to blame stands alone."""
        if len(batch) == 1:
            with self._reporting(batch[0].job):
                self._separate(batch)
        elif batch:
            n_samples = sum(item.samples.size for item in batch)
            try:
                if n_samples < self._most_samples:
                    return self._separate(batch)
            except (ValueError, RuntimeError, MemoryError) as error:
                if _is_out_of_memory(error):
                    self._most_samples = n_samples
            self._separate_halving(batch[: len(batch) // 2])
            self._separate_halving(batch[len(batch) // 2 :])

    @torch.no_grad()
    def _separate(self, batch: list[Loaded]) -> None:
        began, first = time.perf_counter(), batch[0].job
        separator, page = self.separator_for(first.header.sample_rate), None
        items = [torch.from_numpy(item.samples).to(self.options.device) for item in batch]
        lengths = [item.shape[-1] for item in items]
        if len(batch) == 1:
            result = separator.separate(items[0], costs=self.options.report)
            images, speakers = result.images.cpu()[None], [result.speakers]
            page = self._page(first, first.path.name, items[0], result)
        else:
            padded = torch.stack([pad(item, (0, max(lengths) - item.shape[-1])) for item in items])
            result = separator.separate(padded, lengths)
            images, speakers = result.images.cpu(), result.speakers or [None] * len(batch)
        each = (time.perf_counter() - began) / sum(lengths)
        for item, image, names, length in zip(batch, images, speakers, lengths, strict=True):
            finding = _Finding(names, each * length, page)
            written = self._writer.submit(self._write, item, [image[..., :length]], finding)
            self._writing.append((item.job, written))

    def _separate_long(self, job: Job) -> list[str]:
        began, rate, block = time.perf_counter(), job.header.sample_rate, self._block(job)
        device, finding = self.options.device, _Finding()
        known = fingerprint(job.path)
        preview = audio.read_excerpts(job.path, round(block), rate).to(device)
        pieces = (piece.to(device) for piece in audio.read_blocks(job.path, 4 * rate))
        stream = self.separator_for(rate).stream(pieces, preview=preview, block=block)

        def images() -> Iterator[Tensor]:
            for piece in stream:
                yield piece
                self._progress.update(piece.shape[-1] / rate)
            finding.speakers, finding.seconds = stream.speakers, time.perf_counter() - began
            if stream.first is not None:
                finding.page = self._page(job, f"{job.path.name} (excerpts)", preview, stream.first)

        is_flat = len(preview) > 1 and bool(lacks_spatial_information(preview))
        return self._write(Loaded(job, fingerprint=known, is_flat=is_flat), images(), finding)

    def _page(self, job: Job, title: str, mixture: Tensor, result: Separation) -> str | None:
        if not self.options.report:
            return None
        reference = audio.references_beside(job.path, result.images.shape)
        return render(title, mixture, result, self.store.settings, reference)

    def _write(self, item: Loaded, images: Iterable[Tensor], finding: _Finding) -> list[str]:
        """Write and commit one result. Returns what the user should be told about it."""
        job = item.job
        with (
            self.store.staging(job.name) as staged,
            closing(ImageWriter(staged, job.header)) as writer,
        ):
            for piece in images:
                writer.write(piece)
            names, gain = writer.finish(finding.speakers, self.options.format)
            if finding.page is not None:
                (staged / REPORT).write_text(finding.page, "utf-8", "replace")
            entry = {
                "status": "done",
                "outputs": [str((self.store.root / job.name / one).absolute()) for one in names],
                "n_sources": len(names),
                "speakers": finding.speakers,
                "gain": gain,
                "duration": job.header.seconds,
                "time": round(finding.seconds, 3),
                "warning": NO_SPATIAL_INFORMATION if item.is_flat else None,
                "rank": self.rank.index,
            }
            self.store.commit(job.name, staged, job.path, item.fingerprint, entry)
        notes = [f"warning: {NO_SPATIAL_INFORMATION}"] if item.is_flat else []
        if self.options.n_sources is None and not self.options.quiet:
            notes.append(f"found {len(names)} source{'s' * (len(names) > 1)}")
        if finding.speakers is not None and not self.options.quiet:
            notes.append(", ".join(source_labels(finding.speakers, len(names))))
        return [f"{job.path}: {note}" for note in notes]

    def _collect(self, keep: int) -> None:
        while len(self._writing) > keep:
            job, written = self._writing.popleft()
            with self._reporting(job):
                self._succeed(written.result())

    def _succeed(self, notes: list[str]) -> None:
        self.tally.separated += 1
        for note in notes:
            _say(note)

    @contextmanager
    def _reporting(self, job: Job) -> Iterator[None]:
        try:
            yield
        except _FILE_ERRORS as error:
            self._fail(job, str(error))
        except (RuntimeError, MemoryError) as error:
            if not _is_out_of_memory(error):
                raise
            self._fail(job, "it does not fit in memory; pass a shorter --block")

    def _fail(self, job: Job, cause: str) -> None:
        self.tally.failed += 1
        _say(f"torchsep: error: {job.path}: {cause}")
        self.store.log(job.path, {"status": "failed", "error": cause, "rank": self.rank.index})


def _say(line: str) -> None:
    """A file's name may hold bytes that are not text."""
    tqdm.write(line.encode(errors="backslashreplace").decode(), sys.stderr)


def _is_out_of_memory(error: BaseException) -> bool:
    phrases = ("out of memory", "can't allocate memory", "ALLOC_FAILED")
    known = isinstance(error, MemoryError | torch.OutOfMemoryError)
    return known or any(phrase in str(error) for phrase in phrases)
