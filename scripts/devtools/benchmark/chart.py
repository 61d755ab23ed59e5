"""The README's chart."""

from collections.abc import Mapping

from benchmark.rig import rate

WIDTH, LABELS, BARS, LINE = 720, 110, 490, 26


def chart(panels: Mapping[str, Mapping[str, float]]) -> str:
    """An SVG with a group of bars for each load, each group on its own scale. The first bar is ours."""
    heading = "IDs or increments a second from one server, on two shared cores. Longer is better."
    shapes, y = [f'<text x="12" y="24" font-size="16">{heading}</text>'], 40
    for title, rates in panels.items():
        shapes.append(f'<text x="12" y="{y + 18}" font-weight="bold">{title}</text>')
        for place, (name, per_s) in enumerate(rates.items()):
            y += LINE
            length = BARS * per_s / max(rates.values())
            colour = "#9aa5b1" if place else "#1f6feb"
            shapes += [
                f'<text x="12" y="{y + 18}">{name}</text>',
                f'<rect x="{LABELS}" y="{y + 4}" width="{length:.0f}" height="18" fill="{colour}"/>',
                f'<text x="{LABELS + length + 8:.0f}" y="{y + 18}">{rate(per_s)}</text>',
            ]
        y += LINE + 12
    size = f'width="{WIDTH}" height="{y}"'
    head = f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="sans-serif" font-size="14">'
    return "\n".join([head, '<rect width="100%" height="100%" fill="#fff"/>', *shapes, "</svg>\n"])
