"""Put what was found of the tracks into findings."""

from collections.abc import Sequence

import numpy as np

from torchsep.algorithm.bleed.survey import Survey
from torchsep.dsp.times import Turn
from torchsep.rig.findings import Finding, Rig

NOTICEABLE = 0.05  # seconds of offset; less may be the sound's own way across the room


def rig_of(survey: Survey, *findings: Finding) -> Rig:
    """Describe the tracks' clocks, after the findings that are given."""
    rate = survey.grid.sample_rate
    seconds = survey.offsets / rate
    middles = np.array([(start + stop) / 2 / rate for start, stop, _ in survey.stretches])
    offsets, drifts = seconds.mean(0), np.zeros(seconds.shape[1])
    if (is_drifting := np.ptp(seconds, axis=0) > NOTICEABLE).any():
        slopes, offsets[is_drifting] = np.polyfit(middles, seconds[:, is_drifting], 1)
        drifts[is_drifting] = 1e6 * slopes
    offsets *= abs(offsets) > NOTICEABLE
    clocks = [
        Finding("clock", (track,), offset=offset, drift=drift)
        for track, (offset, drift) in enumerate(zip(offsets.tolist(), drifts.tolist(), strict=True))
        if offset or drift
    ]
    kept = tuple(range(len(offsets)))
    return Rig(kept, tuple(offsets.tolist()), tuple(drifts.tolist()), findings=(*findings, *clocks))


def personal(survey: Survey) -> Finding:
    return Finding("personal", tuple(survey.owners.has_talker.nonzero()[:, 0].tolist()))


def of_debleeding(survey: Survey, guest: Sequence[Turn]) -> Rig:
    """Sum up a recording whose bleed was removed, given when a guest was heard."""
    if (owners := survey.owners).is_array:
        return rig_of(survey, Finding("array"))
    has_neighbours = owners.neighbours.any(1)
    kinds = {"idle": has_neighbours & ~owners.has_talker, "clean": ~has_neighbours}
    findings = [
        Finding(kind, tuple(flags.nonzero()[:, 0].tolist()))  # type: ignore[arg-type]
        for kind, flags in kinds.items()
        if flags.any()
    ]
    if guest:
        seconds = sum(end - start for _, start, end in guest)
        findings.append(Finding("guest", start=guest[0].start, end=guest[-1].end, seconds=seconds))
    return rig_of(survey, *findings)
