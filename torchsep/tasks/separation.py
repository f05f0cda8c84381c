"""Separate recordings into image files: short ones in batches, long ones in blocks."""

import copy
import time
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsep.algorithm.channels.rig import Rig
from torchsep.algorithm.estimate import CPU_PIECE
from torchsep.corpus.jobs import Job
from torchsep.corpus.task import Advance, Task, Write, Written
from torchsep.files.audio import Reader, references_beside
from torchsep.files.images import ImageWriter, check_format, write_images
from torchsep.pages.report import REPORT, render
from torchsep.results import Separation, source_labels
from torchsep.runtime import limits, memory
from torchsep.runtime.overlap import ahead, behind
from torchsep.separator import Separator
from torchsep.tasks.messages import ONE_CHANNEL, gain_notes, own_warnings, with_rig

# Memory is estimated for this many sources when they have yet to be counted.
TYPICAL_SOURCES = 4
BLOCK_BYTES = 2.5e9
LIBRARY_FACTOR = 3


@dataclass
class _Finding:
    """What is known of a file beside its images."""

    speakers: list[Any] | None = None
    seconds: float = 0.0
    page: str | None = None
    rig: Rig | None = None


@dataclass
class Separating(Task):
    separator: Separator
    device: torch.device
    settings: dict[str, Any]  # shown in the report
    format: str = "wav"
    block: float | None = None
    batch_size: int | None = None
    report: bool = False

    out_of_memory_advice = "pass a shorter --block"

    def check(self, job: Job) -> None:
        if job.header.n_channels > limits.MAX_CHANNELS:
            raise ValueError(
                f"it has {job.header.n_channels} channels, and the limit is "
                f"{limits.MAX_CHANNELS}; pick some with --channels"
            )
        if job.header.n_channels == 1 and self.separator.speakers is None:
            raise ValueError(f"{ONE_CHANNEL}; or else pass --library and --speakers")
        check_format(self.format, job.header)

    def bytes_needed(self, job: Job) -> float | None:
        if job.header.seconds > 1.25 * self._block(job):
            return None
        factor = 1 if self.separator.candidates is None else LIBRARY_FACTOR
        return factor * self._bytes_per_sample(job) * self._padded(job.header.length)

    def largest_batch(self, job: Job) -> float:
        if self.report or self.separator.n_sources is None:
            return 1
        if self.batch_size is None and self.device.type == "cpu":
            return max(1, CPU_PIECE // (job.header.n_channels * job.header.length))
        return self.batch_size or float("inf")

    def _bytes_per_sample(self, job: Job) -> int:
        """A bound on the measured peaks of `balanced`."""
        n_channels, n_sources = job.header.n_channels, self.separator.n_sources or TYPICAL_SOURCES
        n_images, most = n_sources + self.separator.noise, self.separator.settings.most_channels
        n_modelled = min(n_channels, max(most, n_sources + 1))
        return 20 * n_modelled**2 + 100 * n_channels * n_images + 400

    def _block(self, job: Job) -> float:
        fitting = BLOCK_BYTES / (self._bytes_per_sample(job) * job.header.sample_rate)
        return self.block or min(30.0, max(8.0, fitting))

    def _padded(self, length: int) -> int:
        return memory.rounded_up(length) if self.device.type == "cuda" else length

    def _separator(self, job: Job) -> Separator:
        """All rates share one library and one set of compiled steps."""
        same = copy.copy(self.separator)
        same.sample_rate = job.header.sample_rate
        return same

    def compute_batch(self, jobs: list[Job], samples: list[np.ndarray]) -> list[Write]:
        began, lengths = time.perf_counter(), [one.shape[-1] for one in samples]
        separator = self._separator(jobs[0])
        batch = np.zeros((len(jobs), len(samples[0]), self._padded(max(lengths))), np.float32)
        for row, one in zip(batch, samples, strict=True):
            row[:, : one.shape[-1]] = one
        mixture, page = _sent(torch.from_numpy(batch), self.device), None
        with own_warnings():
            if len(jobs) == 1 and (self.report or lengths[0] == batch.shape[-1]):
                mixture = mixture[0, :, : lengths[0]]
                result = separator.separate(mixture, costs=self.report)
                images, speakers, rigs = result.images[None], [result.speakers], [result.rig]
                page = self._page(jobs[0], jobs[0].path.name, mixture, result)
            else:
                result = separator.separate(mixture, lengths)
                images, speakers = result.images, result.speakers or [None] * len(jobs)
                rigs = result.rig
        if result.noise is not None:
            images = torch.cat([images, result.noise.reshape(len(jobs), 1, *images.shape[2:])], 1)
        images = _fetched(images)
        each = (time.perf_counter() - began) / sum(lengths)
        writes: list[Write] = []
        for job, one, image, names, rig in zip(jobs, samples, images, speakers, rigs, strict=True):
            finding = _Finding(names, each * one.shape[-1], page, rig)
            writes.append(partial(self._write, job, image[..., : one.shape[-1]], finding))
        return writes

    def compute(self, job: Job, parts: list[Path], folder: Path, advance: Advance) -> Written:
        began, rate, block = time.perf_counter(), job.header.sample_rate, self._block(job)
        with Reader(job.source) as reader, own_warnings(), ExitStack() as stack:
            preview = reader.excerpts(round(block), rate).to(self.device)
            read = stack.enter_context(closing(ahead(reader.blocks(16 * rate))))
            pieces = (_sent(piece, self.device) for piece in read)
            stream = self._separator(job).stream(pieces, preview=preview, block=block)
            writer = stack.enter_context(closing(ImageWriter(folder, job.header)))
            with behind(writer.write) as write:
                for piece in stream:
                    write(piece if stream.noise is None else torch.cat([piece, stream.noise[None]]))
                    advance(piece.shape[-1] / rate)
            first, seconds = stream.first, time.perf_counter() - began
            assert first is not None
            page = self._page(job, f"{job.path.name} (excerpts)", first.labelled()[1].sum(0), first)
            found = _Finding(stream.speakers, seconds, page, stream.rig)
            names, gain = writer.finish(self._labels(found, len(writer.files)), self.format)
        return self._written(job, found, folder, names, gain)

    def _page(self, job: Job, title: str, mixture: Tensor, result: Separation) -> str | None:
        if not self.report:
            return None
        reference = references_beside(job.path, result.images.shape)
        return render(title, mixture, result, self.settings, reference)

    def _labels(self, found: _Finding, n_images: int) -> list[str]:
        noise = self.separator.noise
        return source_labels(found.speakers, n_images - noise) + ["noise"] * noise

    def _write(self, job: Job, images: Tensor, found: _Finding, folder: Path) -> Written:
        labels, rate = self._labels(found, len(images)), job.header.sample_rate
        return self._written(
            job, found, folder, *write_images(folder, images, rate, labels, self.format)
        )

    def _written(
        self, job: Job, found: _Finding, folder: Path, names: list[str], gain: float
    ) -> Written:
        labels = source_labels(found.speakers, len(names) - self.separator.noise)
        if found.page is not None:
            (folder / REPORT).write_text(found.page, "utf-8", "replace")
        entry = {"n_sources": len(labels), "speakers": found.speakers, "gain": gain}
        notes = []
        if self.separator.n_sources is None:
            notes.append(f"found {len(labels)} source{'s' * (len(labels) > 1)}")
        if found.speakers is not None:
            notes.append(", ".join(labels))
        entry |= {"time": round(found.seconds, 3)}
        return with_rig(Written(names, entry, notes + gain_notes(gain)), found.rig, job)


def _sent(audio: Tensor, device: torch.device) -> Tensor:
    """From pinned memory, a copy is queued like a kernel, and the host goes on."""
    return (
        audio.pin_memory().to(device, non_blocking=True)
        if device.type == "cuda"
        else audio.to(device)
    )


def _fetched(images: Tensor) -> Tensor:
    return (
        torch.empty_like(images, device="cpu", pin_memory=True).copy_(images)
        if images.is_cuda
        else images.cpu()
    )
