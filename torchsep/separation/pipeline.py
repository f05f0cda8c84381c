"""Examine and separate a batch of clips: together, but for those that need repair or move."""

import operator
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import interpolate, pad

from torchsep.dsp import hermitian
from torchsep.dsp.stft import Grid
from torchsep.dsp.tdoa import delays_of_covariances
from torchsep.dsp.times import Span, extent
from torchsep.io.audio import Audio
from torchsep.results import Model, Separation
from torchsep.rig.examination import signal_gains
from torchsep.rig.features import Effort
from torchsep.rig.findings import Rig, warn_of_rig
from torchsep.rig.following import Run, timelines_of
from torchsep.rig.repair import mixing_matrix
from torchsep.rig.timeline import RigTimeline
from torchsep.runtime import checks
from torchsep.runtime.checks import Lengths
from torchsep.runtime.cores import BYTES_PER_SAMPLE, spread, without_gradients
from torchsep.runtime.devices import fetched, holds_values, items_of, sent
from torchsep.runtime.precision import full_precision
from torchsep.separation import configuration, movement
from torchsep.separation.advice import advice_for
from torchsep.separation.aligned import adding_up, gaps_in, lasting, separate_aligned
from torchsep.separation.configuration import Guide, SeparatorConfig
from torchsep.separation.counting import odds_of_two
from torchsep.separation.directions import Candidates
from torchsep.separation.estimate import CPU_PIECE, Detail, estimate_images
from torchsep.separation.model import Estimate

__all__ = ["odds_of_two"]  # what other features may use


class Replay(NamedTuple):
    """Runs the parts of a call that wait for nothing."""

    examining: Run
    noticing: Callable[[Callable[[Tensor], Tensor], Tensor], Tensor]
    separating: Callable[[Tensor, Lengths], Tensor]  # a batch with nothing to repair or notice


def effort_for(config: SeparatorConfig) -> Effort:
    return Effort(config.settings.max_delay)


class Examined(NamedTuple):
    """A batch with one axis, and what was found of each clip."""

    clips: Tensor  # (batch, channel, time), zero in the padding
    timelines: list[RigTimeline]  # each ends at its clip's length
    rigs: list[Rig]
    moving: list[bool | None]  # None if that is yet to be found
    searched: Candidates | None  # of the clips as they are, if the initialisation can use that

    def flawed(self) -> list[int]:
        pairs = enumerate(zip(self.rigs, self.timelines, strict=True))
        return [index for index, (rig, line) in pairs if rig.needs_repair or not line.is_on_time]

    def sound(self) -> dict[bool | None, list[int]]:
        """Group the clips that need no repair, by whether they move."""
        groups, flawed = defaultdict[bool | None, list[int]](list), set(self.flawed())
        for index, is_moving in enumerate(self.moving):
            if index not in flawed:
                groups[is_moving].append(index)
        return groups

    def is_uniform(self) -> bool:
        return not self.flawed() and len(set(self.moving)) == 1

    def told(
        self, config: SeparatorConfig, guide: Guide, row: int = 0
    ) -> tuple[SeparatorConfig, Guide]:
        """Pass on what was noticed, for the clips that move as that one does."""
        return replace(config, moving=self.moving[row]), replace(guide, searched=self.searched)


def examined(
    mixture: Tensor,
    lengths: Lengths,
    config: SeparatorConfig,
    guide: Guide,
    replay: Replay | None = None,
) -> Examined:
    """Find each clip's rig, and warn of it. Without repair, only whether it holds one signal.

    In the same wait, it finds whether a source moves, if their number is known.
    """
    run: Run = replay.examining if replay else operator.call
    n_channels, length = mixture.shape[-2:]
    sizes = mixture.new_full(mixture.shape[:-2], length, dtype=torch.long)
    if lengths is not None:
        mixture = torch.where(checks.valid_samples(lengths, mixture), mixture, 0)
        sizes = sent(torch.as_tensor(lengths), mixture.device)
    clips, sizes = mixture.reshape(-1, n_channels, length), sizes.flatten()
    moves, searched, moving = list[Tensor](), None, [config.moving] * len(clips)
    if not holds_values(clips):
        moving = [bool(config.moving)] * len(clips)
    elif config.n_sources and movement.is_noticed(config, guide, n_channels):
        moves, searched = _noticed(clips.detach(), config.n_sources, config, replay)
    if config.repair and n_channels > 1:
        timelines = timelines_of(clips, sizes, config.sample_rate, effort_for(config), run)
    else:
        sound = RigTimeline.sound(n_channels, config.sample_rate)
        flags = (signal_gains(clips.detach())[1] & (sizes > 0) & (n_channels > 1)).tolist()
        timelines = [replace(sound, is_one_signal=flag) for flag in flags]
    rigs = [timeline.rig_with_lone_spans() for timeline in timelines]
    for rig in rigs:
        warn_of_rig(rig)
    if moves:
        moving = list(map(_verdict, torch.cat(moves).tolist(), timelines, rigs))
    return Examined(clips, timelines, rigs, moving, searched)


def _verdict(moves: bool, timeline: RigTimeline, rig: Rig) -> bool | None:
    """A drifting clock passes for movement. So may mid and side, which are judged again unmixed."""
    if not (moves and timeline.is_on_time):
        return False
    return None if any(finding.kind == "matrixed" for finding in rig.findings) else True


def _noticed(
    clips: Tensor, n_sources: int, config: SeparatorConfig, replay: Replay | None
) -> tuple[list[Tensor], Candidates | None]:
    """Judge movement. The verdicts reach the host while it waits for the rigs."""
    if replay:
        judge = partial(movement.moves, n_sources=n_sources, config=config)
        return [fetched(replay.noticing(judge, clips), waits=False)], None
    pieces = clips.split(max(1, CPU_PIECE // clips[0].numel()) if clips.is_cpu else len(clips))
    works = (partial(movement.noticed, some, n_sources, config) for some in pieces)
    with without_gradients(clips.device):
        found = spread(works, clips.device, len(pieces), BYTES_PER_SAMPLE * pieces[0].numel())
        verdicts, (first, *others) = zip(*found, strict=True)
    is_useful = clips.shape[1] <= movement.MOST_CHANNELS and not config.dereverberate
    searched = first.joined_with(others) if is_useful else None
    return [fetched(some, waits=False) for some in verdicts], searched


def images_of(
    mixture: Tensor,
    config: SeparatorConfig,
    guide: Guide,
    lengths: Lengths = None,
    replay: Replay | None = None,
) -> Tensor:
    """Return the images without the noise. Examining the rigs waits for the device, once."""
    configuration.check_separable(mixture, config, guide)

    def without_noise(found: Estimate) -> Tensor:
        return found.images[..., :-1, :, :] if config.noise else found.images

    batch = None
    if config.repair and mixture.shape[-2] > 1:
        batch = examined(mixture, lengths, config, guide, replay)
    if batch is None or batch.is_uniform():
        found_config, guide = batch.told(config, guide) if batch else (config, guide)
        if replay and bool(found_config.moving) == bool(config.moving):
            return replay.separating(mixture, lengths)
        return without_noise(estimate_images(mixture, found_config, guide, lengths))
    images = dict[int, Tensor]()
    for rows in batch.sound().values():
        found = _together(batch, rows, config, guide, lengths is not None, "images")
        images |= zip(rows, without_noise(found), strict=True)
    for index in batch.flawed():
        own = without_noise(_repaired(batch, index, config, guide, "images")[0])
        images[index] = pad(own, (0, mixture.shape[-1] - own.shape[-1]))
    every = torch.stack([images[index] for index in sorted(images)])
    return every.reshape(mixture.shape[:-2] + every.shape[1:])


def separate(
    mixture: Tensor,
    config: SeparatorConfig,
    guide: Guide,
    lengths: Lengths = None,
    costs: bool = False,
) -> Separation:
    """Check the values, examine each clip's rig, and return all that is found."""
    checks.check_values(mixture, lengths)
    configuration.check_separable(mixture, config, guide)
    if guide.masks is not None and not (guide.masks.isfinite() & (guide.masks >= 0)).all():
        raise ValueError("masks and variances must be finite and not negative")
    batch, shape = examined(mixture, lengths, config, guide), mixture.shape[:-2]
    detail: Detail = "costs" if costs else "model"
    if batch.is_uniform():
        found = estimate_images(mixture, *batch.told(config, guide), lengths, detail)
        result, moving = separation_of(found, None, config), [found.is_moving] * len(batch.rigs)
    else:
        result, moving = _in_groups(batch, shape, config, guide, lengths is not None, detail)
    advice = advice_for(result.images.reshape(len(moving), *result.images.shape[-3:]), config)
    said: dict[str, list[Any]] = {"rig": batch.rigs, "moving": moving, "advice": advice}
    return replace(result, **{name: nested(values, shape) for name, values in said.items()})


def _in_groups(
    batch: Examined,
    shape: torch.Size,
    config: SeparatorConfig,
    guide: Guide,
    is_ragged: bool,
    detail: Detail,
) -> tuple[Separation, list[bool]]:
    """Separate clips that are not all alike. Also say of each whether a source was followed."""
    together, apart, moving = None, {}, list(map(bool, batch.moving))
    for rows in batch.sound().values():
        found = _together(batch, rows, config, guide, is_ragged, detail)
        if together is None:
            together = separation_of(found, None, config)
        else:
            for place, index in enumerate(rows):
                apart[index] = separation_of(found.map(operator.itemgetter(place)), None, config)
    for index in batch.flawed():
        found, rig = _repaired(batch, index, config, guide, detail)
        apart[index] = in_callers_channels(separation_of(found, rig, config), rig)
        moving[index] = found.is_moving
    return stacked(together, apart, shape, batch.clips.shape[-1]), moving


def _together(
    batch: Examined,
    rows: list[int],
    config: SeparatorConfig,
    guide: Guide,
    is_ragged: bool,
    detail: Detail,
) -> Estimate:
    """Separate some clips that need no repair, of which all move or none does."""
    items = sent(torch.tensor(rows), batch.clips.device)
    lengths = [batch.timelines[row].end for row in rows] if is_ragged else None
    config, guide = batch.told(config, guide, rows[0])
    clips = items_of(batch.clips, rows)
    return estimate_images(clips, config, guide.of_items(items), lengths, detail)


def _repaired(
    batch: Examined, index: int, config: SeparatorConfig, guide: Guide, detail: Detail
) -> tuple[Estimate, Rig]:
    """Separate one clip through its timeline. Also return the rig of the model's channels."""
    timeline, whole = batch.timelines[index], Span(0, batch.timelines[index].end)
    clip = batch.clips[index, :, whole.samples]
    mixture = clip.to(torch.promote_types(clip.dtype, torch.float32))
    guide = guide.of_items(slice(index, index + 1))
    config = replace(config, moving=batch.moving[index])
    if (masks := guide.masks) is not None:
        n_frames = round(masks.shape[-1] * whole.length / batch.clips.shape[-1])
        guide = replace(guide, masks=masks[..., : max(1, n_frames)])
    span = extent([whole, timeline.covering(whole)])
    gaps, main = gaps_in(timeline, batch.rigs[index], span, whole.stop), whole.after(span.start)
    rig = lasting(batch.rigs[index], gaps, main)
    with full_precision(clip.device):
        audio = timeline.aligned(Audio.of(mixture).read_samples, span)
        found = separate_aligned(audio, rig, gaps, main, config, guide, detail)
        images = adding_up(timeline.as_recorded(found.images, span.start, whole), mixture, config)
    return replace(found, images=images.to(clip.dtype)), rig


def separation_of(found: Estimate, rig: Any, config: SeparatorConfig) -> Separation:
    assert found.spatial is not None and found.variances is not None, "the model was not kept"
    spatial = hermitian.unpack(found.spatial).squeeze(-1).movedim(-1, -3)
    grid, names = found.grid, config.candidates
    n_sources = found.images.shape[-3] - config.noise
    delays = delays_of_covariances(spatial.detach(), grid.bin_width, config.settings.max_delay)
    return Separation(
        images=found.images[..., :n_sources, :, :],
        noise=found.images[..., -1, :, :] if config.noise else None,
        sample_rate=grid.sample_rate,
        delays=delays[..., :n_sources, :],
        model=Model(found.variances, spatial, found.bases, found.activations, grid),
        speakers=None if found.picks is None else _named(found.picks.tolist(), names or []),
        candidates=names,
        score_history=found.scores,
        costs=found.costs,
        rig=rig,
        moving=found.is_moving,
    )


def in_callers_channels(result: Separation, rig: Rig) -> Separation:
    """Undo the repair in the covariances and TDOAs. A channel that was left out has neither."""
    spatial, kept = result.model.spatial_covariances, list(rig.kept)
    unmixing = torch.linalg.pinv(mixing_matrix(rig, spatial.dtype)).to(spatial.device)
    delays = result.delays.new_zeros(len(result.delays), len(rig.offsets))
    offsets = delays.new_tensor(rig.offsets)[kept]
    delays[:, kept] = result.delays + offsets - offsets[0]
    model = replace(result.model, spatial_covariances=unmixing @ spatial @ unmixing.mH)
    return replace(result, delays=delays, model=model)


def _named(picks: Any, candidates: list[str]) -> Any:
    if isinstance(picks, list):
        return [_named(pick, candidates) for pick in picks]
    return None if picks < 0 else candidates[picks]


def nested(values: list[Any], batch: Sequence[int]) -> Any:
    if not batch:
        return values[0]
    size = len(values) // batch[0]
    return [nested(values[size * row : size * (row + 1)], batch[1:]) for row in range(batch[0])]


def stacked(
    together: Separation | None, apart: dict[int, Separation], batch: torch.Size, length: int
) -> Separation:
    """Make one batch of the results `apart`, by their places, and of a batch of all the others.

    They are padded to `length`, with each model on one grid.
    """
    results = list(apart.values())
    first, others = together or results[0], [n for n in range(batch.numel()) if n not in apart]
    order = torch.tensor([*others, *apart]).argsort()
    rows, grid = sent(order, first.images.device), first.model.grid

    def joined(whole: Any, parts: Sequence[Any], name: str) -> Any:
        values = [getattr(part, name) for part in parts]
        if values[0] is None:
            return None
        if name in ("images", "noise"):
            values = [pad(audio, (0, length - audio.shape[-1])) for audio in values]
        every = torch.stack(values)
        if whole is not None:
            every = torch.cat([getattr(whole, name), every]).index_select(0, rows)
        return every.reshape(batch + values[0].shape)

    models = [_regridded(result.model, grid, result.images.shape[-1], length) for result in results]
    parameters = ("variances", "spatial_covariances", "bases", "activations")
    tensors = ("images", "noise", "delays", "score_history", "costs")
    model = {name: joined(together and together.model, models, name) for name in parameters}
    names = [*((together and together.speakers) or ()), *(result.speakers for result in results)]
    return replace(
        first,
        model=Model(**model, grid=grid),
        speakers=first.speakers and nested([names[row] for row in order.tolist()], batch),
        **{name: joined(together, results, name) for name in tensors},
    )


def _regridded(model: Model, grid: Grid, length: int, padded: int) -> Model:
    """Stretch the model of `length` samples over another grid, and pad it as its audio is."""

    def stretched(rows: Tensor, size: int) -> Tensor:
        return rows if rows.shape[-1] == size else interpolate(rows, size)

    def in_time(values: Tensor) -> Tensor:
        n_frames = grid.n_frames(length)
        return pad(stretched(values, n_frames), (0, grid.n_frames(padded) - n_frames))

    spatial, bases, activations = model.spatial_covariances, model.bases, model.activations
    spatial = spatial[:, torch.arange(grid.n_bins) * spatial.shape[1] // grid.n_bins]
    if bases is not None and activations is not None:
        bases, activations = stretched(bases.mT, grid.n_bins).mT, in_time(activations)
    variances = in_time(stretched(model.variances.mT, grid.n_bins).mT)
    return Model(variances, spatial, bases, activations, grid)
