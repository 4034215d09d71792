"""A day's load against its baselines. It is plain SVG, since a charting library would be a hundred times the page."""

from collections.abc import Sequence
from math import floor, isfinite, log10

from markupsafe import Markup

WIDTH, HEIGHT, LEFT, RIGHT, TOP, BOTTOM = 480, 190, 46, 16, 22, 22
MOST_TIME_LABELS = 8


def hourly_chart(
    used_kwh: list[float], baselines_kwh: Sequence[list[float]], times: Sequence[str], shaded: tuple[float, float]
) -> Markup:
    """Draw each hour as a step. `shaded` is where the event starts and ends, in hours from the first."""
    known = [kwh for line in (used_kwh, *baselines_kwh) for kwh in line if isfinite(kwh)]
    step = _round_step(max(0, *known, 1e-3) - min(0, *known, 0))
    low, high = floor(min(0, *known, 0) / step), -floor(-max(0, *known, 1e-3) / step)
    hour_width, kwh_height = (WIDTH - LEFT - RIGHT) / len(times), (HEIGHT - TOP - BOTTOM) / ((high - low) * step)
    edges = [round(LEFT + hour * hour_width) for hour in range(len(times) + 1)]
    zero = TOP + high * step * kwh_height

    def steps(line: list[float]) -> str:
        moves, is_drawing = [], False
        for hour, kwh in enumerate(line):
            if isfinite(kwh):
                y = round(zero - kwh * kwh_height)
                moves.append(f"V{y}H{edges[hour + 1]}" if is_drawing else f"M{edges[hour]} {y}H{edges[hour + 1]}")
            is_drawing = isfinite(kwh)
        return "".join(moves)

    start, end = (round(LEFT + hours * hour_width) for hours in shaded)
    parts = [
        f'<svg viewBox="0 0 {WIDTH} {HEIGHT}" role="img" aria-label="Your use against the baseline, hour by hour">',
        f'<rect x="{start}" y="{TOP}" width="{end - start}" height="{HEIGHT - TOP - BOTTOM}"/>',
        f'<text x="{(start + end) // 2}" y="{TOP - 6}">Event</text><text x="20" y="11">kWh</text>',
    ]
    for tick in range(low, high + 1):
        y = round(zero - tick * step * kwh_height)
        parts.append(
            f'<path d="M{LEFT} {y}H{edges[-1]}"/><text class="y" x="{LEFT - 5}" y="{y + 4}">{tick * step:,g}</text>'
        )
    widest = MOST_TIME_LABELS if len(times[0]) <= len("00:00") else MOST_TIME_LABELS // 2
    every = 3 * -(-len(times) // (3 * widest))
    parts += [f'<text x="{edges[hour]}" y="{HEIGHT - 5}">{times[hour]}</text>' for hour in range(0, len(times), every)]
    parts += [f'<path class="b{number % 4}" d="{steps(line)}"/>' for number, line in enumerate(baselines_kwh)]
    return Markup("".join([*parts, f'<path class="used" d="{steps(used_kwh)}"/></svg>']))


def _round_step(span: float) -> float:
    """Choose 1, 2 or 5 times a power of ten, so that up to four steps cover the span."""
    power = 10.0 ** floor(log10(span / 4))
    return next(factor * power for factor in (1, 2, 5, 10) if 4 * factor * power >= span)
