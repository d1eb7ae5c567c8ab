"""Draws the comparison as SVG: for each workload, a bar of time for each filesystem."""
from html import escape

from compare import Row

COLOURS = {"segfs": "#0b62c4", "btrfs": "#d98a1f", "ext4": "#55595e", "passthrough": "#8d949c",
           "fuse2fs": "#bfc4ca"}
COLUMNS, PANEL, LABEL, BAR, LINE, HEAD, MARGIN = 2, 440, 84, 280, 16, 40, 16


def text(x: float, y: float, words: str, style: str = "") -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" {style}>{escape(words)}</text>'


def standing(row: Row) -> str:
    parts = []
    if speed := row.speed("btrfs"):
        parts.append(f"{'ahead of' if speed >= 1 else 'behind'} btrfs: {speed:.2f}x its speed")
    if row.is_met() is not None:
        parts.append(f"target {row.target()}: {'met' if row.is_met() else 'MISSED'}")
    return "; ".join(parts)


def panel(row: Row, kinds: list[str]) -> list[str]:
    longest = max((max(times) for times in row.times.values()), default=1)
    shapes = [text(0, 14, f"{row.work.name}, {row.work.what}", 'font-weight="bold"'),
              text(0, 30, standing(row))]
    for i, kind in enumerate(kinds):
        y, median = HEAD + i * LINE, row.median(kind)
        shapes.append(text(LABEL - 6, y + 10, kind, 'text-anchor="end"'))
        if median is None:
            shapes.append(text(LABEL, y + 10, "failed"))
            continue
        least, most = (LABEL + pick(row.times[kind]) / longest * BAR for pick in (min, max))
        shapes += [f'<rect x="{LABEL}" y="{y}" width="{median / longest * BAR:.1f}" height="12" '
                   f'fill="{COLOURS[kind]}"/>',
                   f'<path d="M{least:.1f} {y + 6}H{most:.1f}" stroke="black"/>',
                   text(most + 5, y + 10, f"{median:.2f} s")]
    return shapes


def draw(rows: list[Row], kinds: list[str]) -> str:
    step = HEAD + len(kinds) * LINE + MARGIN
    width, height = COLUMNS * PANEL + MARGIN, -(-len(rows) // COLUMNS) * step + HEAD
    shapes = [f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" '
              f'viewBox="0 0 {width} {height}" font-family="sans-serif" font-size="12">',
              f'<rect width="{width}" height="{height}" fill="white"/>',
              text(MARGIN, 22, "Shorter is better. A bar is the median time, and its line runs "
                   "from the least to the most. Each workload has its own scale.")]
    for i, row in enumerate(rows):
        x, y = MARGIN + i % COLUMNS * PANEL, HEAD + i // COLUMNS * step
        shapes += [f'<g transform="translate({x} {y})">', *panel(row, kinds), "</g>"]
    return "\n".join([*shapes, "</svg>\n"])
