"""Who speaks when, as a drawing and as rows of a table."""

from collections.abc import Sequence
from html import escape

from torchsep.dsp.times import Turn


def clock(seconds: float) -> str:
    minutes, tenths = divmod(round(10 * seconds), 600)
    return f"{minutes}:{tenths / 10:04.1f}"


def colour_of(lane: int) -> str:
    return f"hsl({137 * lane + 210} 55% 42%)"


def timeline(speakers: list[str], turns: Sequence[Turn], duration: float) -> str:
    left, width, row = 130, 940, 26
    shapes = [
        f'<text x="0" y="{row * lane + 17}">{escape(name[:16])}</text>'
        for lane, name in enumerate(speakers)
    ]
    for turn in turns:
        lane, scale = speakers.index(turn.speaker), width / duration
        shapes.append(
            f'<rect x="{left + turn.start * scale:.1f}" y="{row * lane + 3}" '
            f'width="{max(0.5, (min(turn.end, duration) - turn.start) * scale):.1f}" height="20" '
            f'fill="{colour_of(lane)}"><title>{clock(turn.start)}</title></rect>'
        )
    bottom = row * len(speakers) + 18
    shapes += [
        f'<text x="{left + width * tick / 5}" y="{bottom}" text-anchor="middle">'
        f"{clock(duration * tick / 5)}</text>"
        for tick in range(6)
    ]
    frame = f'role="img" aria-label="timeline" viewBox="0 0 1100 {bottom + 6}" font-size="14"'
    return f"<svg {frame}>{''.join(shapes)}</svg>"


def talk_of(name: str, turns: Sequence[Turn], duration: float) -> list[object]:
    theirs, total, covered = [turn for turn in turns if turn.speaker == name], 0.0, 0.0
    for turn in theirs:
        end = min(turn.end, duration)
        total, covered = total + max(0.0, end - max(turn.start, covered)), max(covered, end)
    return [name, len(theirs), clock(total), f"{total / duration:.0%}"]
