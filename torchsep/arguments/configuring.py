"""Check a `Separator`'s arguments, and complete its configuration from its library."""

from collections.abc import Sequence
from dataclasses import replace

from torchsep.algorithm.configuration import SeparatorConfig
from torchsep.dsp.times import one_spelling
from torchsep.runtime import limits
from torchsep.runtime.limits import check_integer, check_sample_rate, check_switches


def completed(
    config: SeparatorConfig, speakers: Sequence[str] | None, names: list[str] | None
) -> SeparatorConfig:
    """Check what the caller gave, and look their `speakers` up among a library's `names`."""
    check_sample_rate(config.sample_rate)
    check_switches(noise=config.noise, dereverberate=config.dereverberate)
    check_switches(moving=config.moving, repair=config.repair)
    check_integer("seed", config.seed, -(2**63))
    check_integer("n_bases", config.settings.n_bases, 1, limits.MAX_BASES)
    if speakers is not None:
        rows = _rows(speakers, names, config.n_sources)
        config = replace(config, n_sources=len(rows), speakers=list(speakers), rows=rows)
    if config.n_sources is not None:
        check_integer("n_sources", config.n_sources, 1 if config.noise else 2, limits.MAX_SOURCES)
    rate, seed, candidates = int(config.sample_rate), int(config.seed), config.speakers or names
    return replace(config, sample_rate=rate, seed=seed, candidates=candidates)


def _rows(speakers: Sequence[str], names: list[str] | None, n_sources: int | None) -> list[int]:
    if isinstance(speakers, str) or not isinstance(speakers, Sequence):
        raise TypeError(f"speakers must be a list of names, found {speakers!r}")
    if names is None:
        raise ValueError("speakers need a library that holds them, found none")
    spelt = {one_spelling(name): name for name in names}
    speakers = [
        name if name in names else spelt.get(one_spelling(str(name)), name) for name in speakers
    ]
    if missing := [name for name in speakers if name not in names]:
        raise ValueError(f"speaker {missing[0]!r} is not in the library: {', '.join(names)}")
    if len(set(speakers)) < len(speakers):
        raise ValueError(f"speakers must all differ, found {list(speakers)}")
    if n_sources is not None and n_sources != len(speakers):
        raise ValueError(f"speakers must name all {n_sources} sources, found {len(speakers)} names")
    return [names.index(name) for name in speakers]
