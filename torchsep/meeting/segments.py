"""Plan which segments each block enhances, and on which channels. Times are in samples."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence

from torchsep.dsp.blocks import Block, Segment, even_spans, index_at
from torchsep.dsp.times import Span, extent, united
from torchsep.rig.timeline import RigTimeline

Channels = tuple[int, ...]  # in order

BLOCK, LONGEST_SEGMENT, CROSSFADE, MARGIN = 135.0, 20.0, 0.25, 1.5  # seconds
BLOCK_RATE = 24000  # Hz; blocks are shorter above this rate, so that memory does not grow with it
LONGEST_GAP = 0.1  # seconds between segments that adjoin
SHORTEST_SEGMENT = 3.0  # seconds; a segment is widened to this within its speaker's speech

# Where channels fail part of the way. Tuned on the simulated meetings.
LEAST_LIVE = 12.0  # seconds for which a set of channels must be live, for its model to fit well
MOST_LIVE_SETS = 2  # in a block, beside the set that never fails

# Where segments name their own channels.
MOST_SHARED = 16  # channels in a block; the cost grows with their square
KEPT_SHARE = 0.75  # a segment should keep this share of the channels that it would have alone
LEAST_SHARE = 0.5  # with a smaller share of them, it is enhanced alone after all


def block_spans_of(length: int, sample_rate: int) -> list[Span]:
    """Cut a meeting up by its length alone, so that ranks can share it before turns are known.

    Several blocks come in an even number, or the last would leave a core or a rank idle.
    """
    longest = round(BLOCK * min(sample_rate, BLOCK_RATE))
    n_pairs = math.ceil(length / (2 * longest))
    return even_spans(length, math.ceil(length / (2 * n_pairs)) if n_pairs > 1 else longest)


def plan(
    wanted: Sequence[Span], length: int, sample_rate: int, context: float, estimate: int = 0
) -> list[Block]:
    """Cut long turns into segments, and give each segment to the block that holds its middle.

    If the ranks' shards were cut from an `estimate` of the length, so are the blocks.
    """
    spans = block_spans_of(estimate or length, sample_rate)
    fade, longest = round(CROSSFADE * sample_rate), round(LONGEST_SEGMENT * sample_rate)
    groups: list[list[Segment]] = [[] for _ in spans]
    for index, (start, stop, speaker) in enumerate(wanted):
        for first, last, _ in even_spans(stop - start, longest):
            span = Span(start + first, min(start + last + fade, stop), speaker)
            groups[index_at(spans, span.middle)].append(Segment(span, [index]))
    return [block_for(group, length, sample_rate, context) for group in groups]


def block_for(segments: list[Segment], length: int, sample_rate: int, context: float) -> Block:
    spans = [segment.span for segment in segments]
    return Block(with_context(spans, Span(0, length), sample_rate, context), segments)


def with_context(spans: Sequence[Span], limits: Span, sample_rate: int, context: float) -> Span:
    """Find the audio that is needed to enhance some spans: a lone one gets `context` seconds."""
    whole = extent(spans)
    missing = (2 * context + LONGEST_SEGMENT) * sample_rate - whole.length
    margin = round(max(MARGIN * sample_rate, min(context * sample_rate, missing / 2)))
    return whole.widened(margin).within(limits)


def joined_segments(
    segments: Sequence[Segment], turns: Sequence[Span], sample_rate: int
) -> list[Segment]:
    """Join the segments that adjoin, and share a speaker and channels. Each result serves those.

    Diarizers and word timings may cut speech into turns that are too short to judge by themselves.
    """
    joined, longest = [], (LONGEST_SEGMENT + CROSSFADE) * sample_rate
    alike: dict[tuple[str, Channels], dict[int, Span]] = defaultdict(dict)
    for index, segment in enumerate(segments):
        alike[segment.span.speaker, segment.channels][index] = segment.span
    for (speaker, channels), own in alike.items():
        spoken = [*own.values(), *(turn for turn in turns if turn.speaker == speaker)]
        runs, members = united(spoken, round(LONGEST_GAP * sample_rate)), defaultdict(list)
        for index, span in own.items():
            members[runs[index_at(runs, span.start)]].append(index)
        for run, indices in members.items():
            whole, groups = extent([own[index] for index in indices]), defaultdict(list)
            size = whole.length / math.ceil(whole.length / longest)
            for index in indices:
                groups[(own[index].middle - whole.start) // size].append(index)
            for group in groups.values():
                span = extent([own[index] for index in group])._replace(speaker=speaker)
                margin = max(0, round(SHORTEST_SEGMENT * sample_rate) - span.length)
                joined.append(Segment(span.widened(margin).within(run), group, channels))
    return sorted(joined, key=lambda segment: segment.serves[0])


def by_live_channels(
    segments: Sequence[Segment], usable: frozenset[int], timeline: RigTimeline, block: Span
) -> dict[frozenset[int], list[Segment]]:
    """Share a block's segments among a few sets of channels, each live throughout its segments.

    A block without outages has one set.
    """
    steady = frozenset(channel for channel in usable if not timeline.gaps([channel], block))
    live_sets = [timeline.most_live(usable, segment.span) for segment in segments]
    worth = Counter[frozenset[int]]()
    for segment, live in zip(segments, live_sets, strict=True):
        if block.length - timeline.missed(live, block) >= LEAST_LIVE * timeline.sample_rate:
            worth[live] += segment.span.length * (len(live) - len(steady))
    chosen = [live for live, _ in worth.most_common(MOST_LIVE_SETS)]
    if len(steady) > 1:
        chosen.append(steady)
    shared: dict[frozenset[int], list[Segment]] = defaultdict(list)
    for segment, live in zip(segments, live_sets, strict=True):
        fitting = (channels for channels in chosen if channels <= live)
        shared[max(fitting, key=len, default=live)].append(segment)
    return shared


def sharing_blocks(choices: Iterable[Channels], most_channels: int) -> list[list[Channels]]:
    """Group the choices of channels that can share blocks, even if those must select among them.

    A block's masks come from all its channels. A segment's waveform comes from its own alone: its
    WPE filter and its beam leave the others out.
    """

    def can_share(group: list[Channels]) -> bool:
        selected = min(1, max(MOST_SHARED, most_channels) / len(set().union(*group)))
        fewest = min(map(len, group))
        return fewest * selected >= min(fewest, KEPT_SHARE * most_channels)

    groups: list[list[Channels]] = []
    for choice in dict.fromkeys(choices):
        if fitting := [group for group in groups if can_share([*group, choice])]:
            min(fitting, key=lambda group: len(set(choice).difference(*group))).append(choice)
        else:
            groups.append([choice])
    return groups


def n_selected(segments: Sequence[Segment], n_channels: int, most_channels: int) -> int:
    """Count the channels that a block needs, so that each segment keeps about `most_channels`."""
    fewest = min(len(segment.channels) or n_channels for segment in segments)
    return max(most_channels, min(MOST_SHARED, math.ceil(most_channels * n_channels / fewest)))


def rows_of(segment: Segment, kept: Sequence[int], most_channels: int) -> Channels:
    """Find a segment's own channels among those that were kept. Too few count as none."""
    rows = tuple(row for row, channel in enumerate(kept) if channel in segment.channels)
    least = max(2, LEAST_SHARE * min(len(segment.channels), most_channels))
    return rows if len(rows) >= least else ()
