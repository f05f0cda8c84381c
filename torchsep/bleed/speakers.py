"""Notice a meeting that has a microphone each, and find the track of each turn's speaker."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import torch
from torch import Tensor

from torchsep.bleed.owners import OWNERS, STEP, Owners, leads, owners_of
from torchsep.bleed.survey import survey_of
from torchsep.dsp.times import Span
from torchsep.io.audio import Audio
from torchsep.runtime.limits import MAX_TRACKS

N_EXCERPTS, EXCERPT, GLANCED = 5, 8, 600  # seconds each, spread over the first so many seconds


@dataclass(frozen=True)
class SpeakerLimits:
    """Tuned on simulated lapels and podcasts. Windows are a quarter of a second apart."""

    shortest: float = 4.0  # seconds; in less, a flawed array passes for separate tracks
    swing: float = 6.0  # dB; in a plain array, no two levels move so far against each other
    turned: float = 12.0  # dB; a smaller lead that changes sides only once may be a turned gain
    coincident: float = 0.35  # tracks whose samples correlate more are an XY pair or a panned mix
    personal: float = 10.0  # dB of isolation, from which each talker has a microphone
    isolated: float = 15.0  # and from which even correlated tracks do
    harmless_offset: float = 0.1  # seconds; below it, the turns fit any recorder
    reference_bonus: float = 1.01  # the reference's clock wins a near tie
    fewest_windows: int = 4  # in which a speaker is alone, to judge by
    own: float = 0.4  # the share of those that their own track leads
    out: float = 0.25  # the share of a turn's in which a microphone that failed hears nothing


SPEAKERS = SpeakerLimits()


def personal_survey(audio: Audio, sample_rate: int, repair: bool = True) -> Owners | None:
    """Survey a meeting if it has a microphone each. Of an array, only excerpts are read."""
    size, glanced = EXCERPT * sample_rate, min(audio.length, GLANCED * sample_rate)
    if audio.length < SPEAKERS.shortest * sample_rate or audio.n_channels > MAX_TRACKS:
        return None
    if is_short := audio.length <= N_EXCERPTS * size:
        excerpts = audio.read(0, audio.length)
    else:
        starts = ((glanced - size) * (2 * n + 1) // (2 * N_EXCERPTS) for n in range(N_EXCERPTS))
        excerpts = torch.cat([audio.read(start, start + size) for start in starts], -1)
    if _level_swing(excerpts, sample_rate) < SPEAKERS.swing:
        return None
    found = survey_of(Audio.of(excerpts), sample_rate, repair=repair)
    if found.is_array:
        return None
    owners = owners_of(found if is_short else survey_of(audio, sample_rate, repair=repair))
    is_personal = owners.isolation > SPEAKERS.personal and not _holds_an_array(owners, excerpts)
    return owners if is_personal else None


def _level_swing(excerpts: Tensor, sample_rate: int) -> float:
    """Find how far a track's level moves against the first's, on the device.

    It spares most arrays the survey, which is work for the host.
    """
    windows = excerpts.diff().unfold(-1, sample_rate // 2, sample_rate // 4)
    levels = 20 * (torch.linalg.vector_norm(windows, dim=-1) + 1e-30).log10()
    leads = (levels - levels[0]).sort(-1).values
    return float((leads[:, -OWNERS.fewest_windows] - leads[:, OWNERS.fewest_windows - 1]).max())


def _holds_an_array(owners: Owners, excerpts: Tensor) -> bool:
    """Say whether the talkers' tracks are, or are part of, an array, which tells more apart."""
    if owners.survey.is_twin[owners.talkers].sum(1).max() > 2 or _may_be_a_gain_step(owners):
        return True
    correlations = torch.corrcoef(excerpts.diff()).abs().cpu()
    pairs = combinations(owners.talkers, 2)
    is_coincident = any(correlations[pair] > SPEAKERS.coincident for pair in pairs)
    return is_coincident and owners.isolation < SPEAKERS.isolated


def _may_be_a_gain_step(owners: Owners) -> bool:
    is_leading = owners.is_leading[owners.talkers]
    leaders = is_leading.int().argmax(0)[is_leading.any(0)]
    if leaders.diff().count_nonzero() != 1:
        return False
    lead = leads(owners.levels, owners.survey.neighbours)[owners.talkers]
    return bool(torch.where(is_leading, lead, 0).amax(1).min() < SPEAKERS.turned)


class Speakers:
    """Whose track is whose, by the turns of a meeting.

    Where recorders started apart, the turns were timed on one of them, or each on its own track.
    """

    def __init__(self, owners: Owners, turns: Sequence[Span]) -> None:
        self._survey, self._turns, self._owners = owners.survey, turns, owners
        self._is_leading, self._step = owners.is_leading, STEP * owners.survey.grid.hop
        self._names = list(dict.fromkeys(turn.speaker for turn in turns))
        self._tracks, self._clock = self._best_fit()
        self._speaking = self._windows([self._reference_span(turn) for turn in turns])

    def on_own_track(self, turn: Span) -> tuple[int, Span] | None:
        """Find a turn's track, and its samples there. None if it has none, or that one failed."""
        if (track := self._tracks.get(turn.speaker)) is None or self._misses(track, turn):
            return None
        start = self._reference_span(turn).start
        late = round(self._survey.timeline.clocks[track].own(start)) - turn.start
        is_harmless = abs(late) < SPEAKERS.harmless_offset * self._survey.grid.sample_rate
        return track, turn if is_harmless else turn.after(-late)

    def _best_fit(self) -> tuple[dict[str, int], int | None]:
        """Choose the track whose clock fits the turns, or None for each speaker's own."""
        timeline, reference = self._survey.timeline, -1  # which stands for the rig's clock
        times = np.arange(0, timeline.end, timeline.sample_rate)
        harmless = SPEAKERS.harmless_offset * timeline.sample_rate
        lags = [abs(clock.lags(times)).max() for clock in timeline.clocks]
        others = [track for track, lag in enumerate(lags) if lag > harmless]
        speaking = {
            clock: self._windows([self._moved(turn, clock) for turn in self._turns])
            for clock in (reference, *others)
        }
        fits = {
            clock: windows.float() @ self._is_leading.T.float()
            for clock, windows in speaking.items()
        }
        scores = {clock: float(fit.amax(1).sum()) for clock, fit in fits.items()}
        scores[reference] *= SPEAKERS.reference_bonus
        clock = max(scores, key=scores.__getitem__)
        clocks = [track if track in others else reference for track in range(len(lags))]
        own = torch.stack([fits[kept][:, track] for track, kept in enumerate(clocks)], 1)
        if float(own.amax(1).sum()) <= scores[clock]:
            return self._assigned(speaking[clock]), clock
        rows = [speaking[clocks[track]][row] for row, track in enumerate(own.argmax(1).tolist())]
        return self._assigned(torch.stack(rows)), None

    def _assigned(self, speaking: Tensor) -> dict[str, int]:
        """Give each speaker the track that leads while they are alone.

        Who is never alone gets the track that hears them best, of those that are left.
        """
        owners, leading = self._owners, self._is_leading.float()
        alone = (speaking & (speaking.sum(0) == 1) & owners.is_heard.any(0)).float()
        shares, elsewhere = (
            rows @ leading.T / rows.sum(1, keepdim=True).clamp_min(1)
            for rows in (alone, (~speaking).float())
        )
        is_judged = (alone.sum(1) >= SPEAKERS.fewest_windows).tolist()
        best = (shares - elsewhere / 2).argmax(1).tolist()  # a music bed leads all the time
        tracks = {
            name: best[row]
            for row, name in enumerate(self._names)
            if is_judged[row] and shares[row, best[row]] >= SPEAKERS.own
        }
        heard = speaking.float() @ (owners.levels.clamp_min(0) * owners.is_heard).T
        heard *= 1 + shares - elsewhere / 2
        heard[torch.tensor(is_judged)] = 0
        heard[:, owners.survey.is_twin[list(tracks.values())].any(0)] = 0
        while heard.max() > 0:
            row, track = divmod(int(heard.argmax()), heard.shape[1])
            tracks[self._names[row]] = track
            heard[row] = 0
            heard[:, owners.survey.is_twin[track]] = 0
        return tracks

    def _misses(self, track: int, turn: Span) -> bool:
        """Say whether a turn is heard elsewhere: the microphone failed, or was left behind."""
        owners, windows = self._owners, self._slice(self._reference_span(turn))
        is_heard = owners.is_heard[:, windows]
        alone = (self._speaking[:, windows].sum(0) == 1) & is_heard[
            owners.survey.neighbours[track]
        ].any(0)
        if (count := int(alone.sum())) < SPEAKERS.fewest_windows:
            return False
        n_out = int((alone & ~is_heard[track]).sum())
        never_nearest = leads(owners.levels[:, windows], owners.survey.neighbours)[track].max() < 0
        return n_out >= max(SPEAKERS.fewest_windows, SPEAKERS.out * count) or bool(never_nearest)

    def _reference_span(self, turn: Span) -> Span:
        clock = self._tracks.get(turn.speaker) if self._clock is None else self._clock
        return turn if clock is None else self._moved(turn, clock)

    def _moved(self, turn: Span, clock: int) -> Span:
        time = turn.start if clock < 0 else self._survey.timeline.clocks[clock].time(turn.start)
        return turn.after(turn.start - round(time))

    def _slice(self, span: Span) -> slice:
        first = max(0, round(span.start / self._step))
        return slice(first, max(first + (span.stop > 0), round(span.stop / self._step)))

    def _windows(self, turns: Sequence[Span]) -> Tensor:
        speaking = torch.zeros(len(self._names), self._is_leading.shape[1], dtype=torch.bool)
        for turn in turns:
            speaking[self._names.index(turn.speaker), self._slice(turn)] |= turn.length > 0
        return speaking
