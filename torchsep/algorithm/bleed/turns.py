"""From the probability of speech in each frame of a track to turns."""

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor
from torch.nn.functional import max_pool1d

from torchsep.algorithm.bleed.activity import ACTIVITY, Activity
from torchsep.algorithm.bleed.bands import frames_in
from torchsep.algorithm.bleed.levels import leads
from torchsep.algorithm.bleed.prepare import Room
from torchsep.dsp.levels import quantile_where
from torchsep.dsp.times import Span, Turn, runs_of


@dataclass(frozen=True)
class TurnLimits:
    """Tuned as `levels.LEVELS` was. Times are in seconds."""

    quietest: float = 14.0  # dB below a talker's loud frames, unless it has half their usual lead
    unequal: float = 10.0  # dB; no talker's loud frames count as further below a neighbour's
    most_covered: float = 12.0  # dB below a neighbour; less is bleed that the model missed
    reach: float = 0.25  # from a frame that passes those, to the weaker ones that count too
    least_leading: float = 0.2  # of a talker's frames; a track that leads in fewer is idle
    longest_pause: float = 0.5  # within a turn
    shortest_speech: float = 0.15  # in a turn,
    shortest_guest: float = 0.6  # and in a guest's, which a moment of overlap can pass for
    padding: float = 0.06  # on each side
    least_speech: float = 0.6  # in all of a speaker's turns


TURNS = TurnLimits()


class Speaking(NamedTuple):
    talkers: Tensor  # (batch, track, frame)
    leading: Tensor  # those of the frames in which the talker is the loudest
    guest: Tensor  # (batch, frame)


def speaking(room: Room, activity: Activity) -> Speaking:
    """Decide in which frames each talker speaks, and in which a guest does.

    A filter does well to pass what may be speech. A turn must be surer, so it needs a talker's
    usual level or their usual lead.
    """
    level, lead = 10 * (room.powers.sum(1) + 1e-12).log10(), activity.lead.clamp_max(60)
    is_speech = activity.speech > 0.5
    is_own = is_speech & (lead > ACTIVITY.lead)
    loud, usual = (quantile_where(is_own, each, 0.9) for each in (level, lead))
    loud -= (leads(loud, room.neighbours) + TURNS.unequal).clamp_max(0)
    is_loud = (level > loud - TURNS.quietest) & (lead > -TURNS.most_covered)
    is_sure = is_speech & (is_loud | (lead > usual / 2))
    reach = frames_in(TURNS.reach)
    is_near = max_pool1d(is_sure.float(), 2 * reach + 1, 1, reach) > 0
    is_guest = (activity.guest > 0.5) | (is_speech & room.has_talker[..., None]).any(1)
    return Speaking(is_speech & is_near, is_own & is_near, is_guest & ~is_near.any(1))


def turns_of(bursts: list[Span], sample_rate: int, is_guest: bool = False) -> list[Turn]:
    """Join one speaker's bursts across short pauses. The turns have no speaker yet."""
    shortest = TURNS.shortest_guest if is_guest else TURNS.shortest_speech
    turns, total = [], 0.0
    for run, spoken in runs_of(bursts, round(TURNS.longest_pause * sample_rate)):
        if (seconds := spoken / sample_rate) >= shortest:
            start, end = run.start / sample_rate, run.stop / sample_rate
            turns.append(Turn("", round(start - TURNS.padding, 3), round(end + TURNS.padding, 3)))
            total += seconds
    return turns if total >= TURNS.least_speech else []
