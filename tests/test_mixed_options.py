"""Options that are sound one at a time must be sound together: finite output, or a plain error."""

import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st

from tests.helpers import array_images, closeness, noise, quick
from torchsep import Enhancer, demo_speech

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
DRY = torch.stack([speech[0][0, :64000] for speech in demo_speech().values()])[:3]
FLAWS = {
    "none": lambda x: x,
    "dead": lambda x: torch.cat([0 * x[:1], x[1:]]),
    "copies": lambda x: x[[0] * len(x)],
    "silent": lambda x: 0 * x,
    "dies": lambda x: torch.cat([x[:1] * (torch.arange(x.shape[-1]) < x.shape[-1] // 2), x[1:]]),
}
lengths = st.sampled_from([1, 7, 300, 4000, 17001, 40000, 64000])
rates = st.sampled_from([8000, 16000, 44100])


def mixture_of(n_talkers, n_channels, length, flaw):
    heard = array_images(DRY[:n_talkers], n_channels).sum(0)[:, -length:]
    return FLAWS[flaw](heard + 1e-4 * noise(*heard.shape))


def mixtures(channels):
    flaws = st.sampled_from(["none", "none", *FLAWS])
    return st.tuples(st.integers(1, 3), st.sampled_from(channels), lengths, flaws)


def is_plain(error):
    """Raised by one of our own checks, and not from within torch or NumPy."""
    last = error.traceback[-1]
    return (
        error.type is ValueError
        and "torchsep" in last.path.parts
        and "raise" in str(last.statement)
    )


def attempt(work):
    try:
        return work()
    except ValueError:
        error = pytest.ExceptionInfo.from_current()
        assert is_plain(error), error.getrepr()
        return None


switches = dict.fromkeys(["noise", "dereverberate", "moving", "repair"], st.booleans())


@settings(max_examples=60)
@example((1, 6, 64000, "none"), "balanced", None, 16000, {}, "none", "separate")
@given(
    mixtures([1, 2, 2, 3, 5, 8]),
    st.sampled_from(["fast", "fast", "balanced", "best", "paper"]),
    st.sampled_from([None, None, 1, 2, 3, 5]),
    rates,
    st.fixed_dictionaries({}, optional=switches | {"mu": st.just(0.1)}),
    st.sampled_from(["none", "none", "library", "speakers"]),
    st.sampled_from(["separate", "separate", "forward", "ragged", "stream"]),
)
def test_separator(library, scene_of, preset, n_sources, rate, options, known, call):
    mixture = mixture_of(*scene_of)
    if known != "none":
        names = list(library.names[: n_sources or 2]) if known == "speakers" else None
        options = options | {"library": library, "speakers": names}

    def work():
        separator = quick(preset, n_sources, rate, **options)
        if call == "stream":
            return torch.cat(list(separator.stream([mixture], block=4)), -1)
        if call == "ragged":
            lengths = [mixture.shape[-1], mixture.shape[-1] // 2]
            return separator.separate(mixture.expand(2, -1, -1), lengths).images[0]
        return separator(mixture) if call == "forward" else separator.separate(mixture).images

    if (images := attempt(work)) is not None:
        assert images.shape[1:] == mixture.shape
        assert images.isfinite().all()


@pytest.mark.parametrize("n_channels", [5, 8])
def test_one_source_that_is_counted_on_many_microphones(n_channels):
    mixture = mixture_of(1, n_channels, 64000, "none")
    (image,) = quick("balanced", None).separate(mixture).images
    assert closeness(mixture, image) > 60


times = st.floats(-1, 9).map(lambda time: round(time, 2))
turns = st.tuples(st.sampled_from("abc"), times, times).map(lambda t: (t[0], *sorted(t[1:])))
meeting_switches = dict.fromkeys(["dereverberate", "noise_class", "repair"], st.booleans())
meeting_settings = {"most_channels": st.sampled_from([2, 3]), "context": st.just(0.0)}


@settings(max_examples=60)
@given(
    mixtures([1, 2, 2, 3, 5, 12]),
    st.sampled_from(["fast", "balanced"]),
    rates,
    st.fixed_dictionaries({}, optional=meeting_switches | meeting_settings),
    st.one_of(st.lists(turns, max_size=5), st.sampled_from([None, 1, 2])),
)
def test_enhancer(scene_of, preset, rate, options, turns_or_count):
    mixture, enhancer = mixture_of(*scene_of), Enhancer(rate, preset, **options)

    def work():
        is_given = isinstance(turns_or_count, list)
        turns = turns_or_count if is_given else enhancer.find_turns(mixture, turns_or_count)
        return zip(turns, enhancer(mixture, turns), strict=True)

    for (_, *ends), waveform in attempt(work) or ():
        start, stop = (min(max(round(time * rate), 0), mixture.shape[-1]) for time in ends)
        assert waveform.shape == (stop - start,)
        assert waveform.isfinite().all()
