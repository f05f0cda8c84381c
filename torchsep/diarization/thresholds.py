"""The values of diarization's model. `python -m benchmarks.fitting.diarization` fits them."""

from dataclasses import dataclass

from torchsep.rig.thresholds import limit


@dataclass(frozen=True)
class ClusterModel:
    chance: float = limit(5.5, "sigma", 3, 7)  # a peak of GCC-PHAT that is right half the time
    delay_error: float = limit(0.0177, "ms", 0.008, 0.03)  # of a TDOA, if the talker holds still
    sway: float = limit(0.11, "share", 0.06, 0.22)  # of a pair's aperture, which adds to that
    level_error: float = limit(0.7, "dB", 0.4, 1.5)  # likewise of a level,
    level_sway: float = limit(1.5, "dB/ms", 0.5, 3)  # and what the aperture adds to it
    inlier: float = limit(9.0, "factor", 4, 28)  # in favour of a cue that fits, over an outlier
    rarity: float = limit(0.35, "nats", 0.2, 1)  # what a new cluster loses in each segment,
    cost: float = limit(3.0, "nats", 1.5, 9)  # and once: the prior on the count


@dataclass(frozen=True)
class SpeakerModel:
    """The terms of the log odds that two groups are one speaker."""

    prior: float = limit(-3.0, "nats", -4.5, -0.5)
    wide: float = limit(1.7, "nats", 0, 3)  # more, where microphones lie far apart
    channels: float = limit(1.3, "nats", 0, 2.5)  # less, for each factor of e in their count
    proven: float = limit(22.0, "segments", 16, 40)  # that a speaker says in some block
    unproven: float = limit(2.0, "nats", 0.5, 4)  # more, for each factor of e that one lacks
    nearness: float = limit(6.0, "nats", 2, 10)  # more, if the greater's clusters fit the lesser
    handover: float = limit(0.6, "nats", 0.6, 1.4)  # less, each time one takes the other's floor
    timbre: float = limit(5.0, "factor", 2, 9)  # of the cepstra's log likelihood ratio
    pitch: float = limit(1.82, "factor", 0.5, 3)  # of the pitches'
    frame_variance: float = limit(3.3, "variance", 2, 6)  # of a mean cepstrum, times its frames
    own_variance: float = limit(0.0425, "variance", 0.02, 0.08)  # among one speaker's places
    # A cluster is split if its halves pass both. A real voice varies more than a read one.
    two_voices: float = limit(4.0, "nats", 3.5, 7.5)  # the odds against one voice
    bimodal: float = limit(32.0, "factor", 32, 48)  # their squared distance, over their variance


@dataclass(frozen=True)
class TurnModel:
    sure: float = limit(0.75, "probability", 0.55, 0.95)  # that a burst of speech must reach
    audible: float = limit(0.5, "probability", 0.3, 0.7)  # below which it ends
    # Less of these two costs a recogniser words.
    longest_pause: float = limit(0.9, "s", 0.8, 1.2)  # within a turn
    padding: float = limit(0.15, "s", 0.15, 0.25)  # on each side of it


CLUSTERS, SPEAKERS, TURNS = ClusterModel(), SpeakerModel(), TurnModel()
