"""A whole HTML page that needs no other file, no network and no script."""

from __future__ import annotations

import base64
import html
from collections.abc import Iterable, Mapping, Sequence

from lmkit.output.document import Section, Summary
from lmkit.output.elements import visible

_STYLE = """
:root { color-scheme: light dark; --ink: #1c2126; --paper: #fff; --soft: #56606a;
  --line: #d5dae0; --link: #00609a; --alert: #b04a00; --tint: #fff5ec }
* { box-sizing: border-box }
body { margin: 0 auto; padding: 1.5rem 1rem 3rem; max-width: 62rem; color: var(--ink);
  background: var(--paper); font: 1rem/1.5 system-ui, sans-serif; overflow-wrap: anywhere }
h1 { margin: 0; font-size: 1.7rem; line-height: 1.2 }
h2 { margin: 2.2rem 0 .8rem; border-bottom: 1px solid var(--line); font-size: 1.25rem }
h3 { margin: 0; font-size: 1.05rem }
p { margin: .4rem 0; max-width: 46rem }
a { color: var(--link) }
nav { display: flex; flex-wrap: wrap; gap: .3rem 1.2rem; margin-top: 1rem }
.finding { margin: .8rem 0; padding: .6rem 1rem; border-left: 4px solid var(--line) }
.raised { border-color: var(--alert); background: var(--tint) }
.raised h3 { color: var(--alert) }
.finding:not(.raised) { padding-block: 0 }
.finding:not(.raised) p { margin: 0 }
.statistic, figcaption { color: var(--soft); font-size: .9rem }
.figures { display: grid; gap: 1.5rem;
  grid-template-columns: repeat(auto-fill, minmax(min(100%, 22rem), 1fr)) }
figure { margin: 0 }
img { display: block; width: 100%; height: auto; margin-bottom: .3rem }
@media screen and (prefers-color-scheme: dark) {
  :root { --ink: #e3e6e9; --paper: #1a1a1a; --soft: #a7b0b9; --line: #41474d; --link: #7cc4f2;
    --alert: #ffab6b; --tint: #2b2119 }
  img { filter: invert(.9) hue-rotate(180deg) }
}
@media screen and (max-width: 600px) {
  body .lmkit.lmkit table { font-size: .8rem }
  body .lmkit.lmkit th, body .lmkit.lmkit td { padding-inline: .35em }
  body .lmkit.lmkit tbody th { min-width: 9.5em }
  /* A shadow at the edge shows that a table scrolls. At its end, the first layer hides it. */
  .lmkit-scroll { background:
    linear-gradient(to left, var(--paper) 50%, transparent) right / 2rem 100% no-repeat local,
    linear-gradient(to left, #8888, transparent) right / .8rem 100% no-repeat }
}
@media print {
  :root { color-scheme: light; font-size: 10pt }
  body { padding: 0; max-width: none }
  nav { display: none }
  h2 { break-after: avoid }
  figure, .finding, tr { break-inside: avoid }
  .figures { grid-template-columns: 1fr 1fr }
  body .lmkit.lmkit .lmkit-scroll { overflow: visible }
  body .lmkit.lmkit tbody th, body .lmkit.lmkit thead th { white-space: normal }
}
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def page(title: str, formula: str, lead: str, sections: Mapping[str, str]) -> str:
    """The document. `sections` maps headings to HTML, and an empty one is left out."""
    anchors = {name: name.lower().replace(" ", "-") for name, body in sections.items() if body}
    lines = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        f"<title>{_text(title)}: {_text(formula)}</title>",
        f"<style>{_STYLE}</style>\n</head>\n<body>\n<header>",
        f"<h1>{_text(title)}</h1>\n<p><code>{_text(formula)}</code></p>",
        paragraph(lead),
        "<nav>",
        *(f'<a href="#{anchor}">{name}</a>' for name, anchor in anchors.items()),
        "</nav>\n</header>\n<main>",
        *(f'<h2 id="{anchor}">{name}</h2>\n{sections[name]}' for name, anchor in anchors.items()),
        "</main>\n</body>\n</html>\n",
    ]
    return "\n".join(lines)


def paragraph(text: str) -> str:
    """Plain text."""
    return f"<p>{_text(text)}</p>"


def fragment(sections: Sequence[Section]) -> str:
    """Prose and tables, as summaries show them."""
    return Summary(sections).to_html()


def finding(heading: str, meaning: str, statistic: str, advice: str, raised: bool) -> str:
    """The outcome of one check."""
    lines = [
        f'<article class="finding{" raised" if raised else ""}"><h3>{_text(heading)}</h3>',
        meaning and paragraph(meaning),
        statistic and f'<p class="statistic">{_text(statistic)}</p>',
        advice and f"<p><strong>What to try.</strong> {_text(advice)}</p>",
    ]
    return "\n".join([*filter(None, lines), "</article>"])


def figure(png: bytes, description: str, caption: str) -> str:
    """A picture, held in the page itself."""
    source = "data:image/png;base64," + base64.b64encode(png).decode()
    return (
        f'<figure><img alt="{_text(description)}" src="{source}">\n'
        f"<figcaption>{_text(caption)}</figcaption></figure>"
    )


def gallery(figures: Iterable[str]) -> str:
    """Figures in as many columns as there is room for."""
    body = "\n".join(filter(None, figures))
    return body and f'<div class="figures">\n{body}\n</div>'


def _text(text: str) -> str:
    """Control characters are spelt out, as they are in tables."""
    return html.escape(visible(text))
