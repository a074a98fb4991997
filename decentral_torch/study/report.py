"""The report: one page of HTML that needs no other file, and in which users' text stays text."""

import base64
import io
from collections.abc import Iterator, Mapping
from html import escape

import pandas as pd
from PIL import Image

from decentral_torch.study.findings import Figure, Finding, Shown

# Even a fault in the escaping could then run no script, and fetch nothing.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 58em; margin: 2em auto; padding: 0 1em }
h2 { margin-top: 2em; border-bottom: 1px solid #bbb }
div { overflow-x: auto }
table { border-collapse: collapse; margin: 1em 0; font-variant-numeric: tabular-nums }
caption { text-align: left; font-weight: 600; white-space: nowrap }
th, td { padding: 0.15em 0.7em; text-align: right; border-bottom: 1px solid #e3e3e3 }
th { border-bottom-color: #444; vertical-align: bottom }
td { white-space: nowrap }
th:first-child, td:first-child { text-align: left; padding-left: 0; min-width: 8em }
td:first-child { white-space: normal }
img { width: 46em; max-width: 100% }
.warnings { background: #fff4e0; border-left: 4px solid #d98c00; padding: 0.6em 1em 0.6em 2em }
@media print { table, img { break-inside: avoid } }
"""


def page(
    title: str,
    opening: str,
    warnings: list[str],
    flow: pd.DataFrame,
    findings: Mapping[str, Finding],
) -> str:
    """``opening`` begins the methods."""
    parts = [
        '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width">',
        f"<title>{escape(title)}</title>\n<style>{_STYLE}</style>\n<h1>{escape(title)}</h1>",
    ]
    if warnings:
        items = "".join(f"<li>{escape(each)}</li>\n" for each in warnings)
        parts.append(f'<h2>Warnings</h2>\n<ul class="warnings">\n{items}</ul>')
    parts += ["<h2>Who is in it</h2>", _table(Shown("", list(_flow(flow))))]
    for name, finding in findings.items():
        parts += [f"<h2>{escape(name)}</h2>", _part(finding.title), *map(_part, finding.parts)]
    users: dict[str, list[str]] = {}
    for name, finding in findings.items():
        users.setdefault(finding.methods, []).append(name)
    methods = (f"{', '.join(names)}: {words}" for words, names in users.items())
    parts += ["<h2>Methods</h2>", *map(_part, [opening, *methods]), "</html>\n"]
    return "\n".join(parts)


def _flow(flow: pd.DataFrame) -> Iterator[list[str]]:
    counts = flow.groupby(["step", "analysis"])["rows"].sum()
    names = flow["analysis"].unique().tolist()
    steps = [step for step in flow["step"].unique() if step != "analysed"]
    yield ["rows", *names]
    for step in [*steps, "analysed"]:
        cells = (f"{counts[step, n]:,}" if (step, n) in counts.index else "" for n in names)
        yield [step if step in ("read", "analysed") else f"left out: {step}", *cells]


def _part(part: Shown | Figure | str) -> str:
    if isinstance(part, Shown):
        return _table(part)
    if isinstance(part, str):
        return f"<p>{escape(part)}</p>"
    file = io.BytesIO()
    Image.fromarray(part.pixels).save(file, "PNG")
    data = base64.b64encode(file.getvalue()).decode()
    return f'<p><img alt="{escape(part.caption)}" src="data:image/png;base64,{data}"></p>'


def _table(shown: Shown) -> str:
    lines = [f"<caption>{escape(shown.caption)}</caption>"] if shown.caption else []
    for place, row in enumerate(shown.rows):
        tag = "td" if place else "th"
        lines.append(f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in row)}</tr>")
    return "<div><table>\n{}\n</table></div>".format("\n".join(lines))
