"""Shorten names to fit a figure, and keep them apart."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

# A number or a word, with the marks that follow it.
_WORD = re.compile(r"(?:\d+|[A-Z]?[^\W\d_A-Z]+|.)[\W_]*", re.DOTALL)


def shortened(label: object, most: int = 40) -> str:
    """A label that fits. Long names often differ only at the end, so the middle goes."""
    text = str(label)
    return text if len(text) <= most else f"{text[: most // 2]}…{text[1 - most // 2 :]}"


def told_apart(labels: Iterable[object], most: int = 40) -> list[str]:
    """Labels that fit, and that differ wherever the whole ones do.

    If they differ only in the middle, each keeps its rarest words. Failing that they are numbered.
    """
    texts = [str(label) for label in labels]
    short = {text: shortened(text, most) for text in texts}
    if len(set(short.values())) < len(short):
        words = {text: _WORD.findall(text) for text in short}
        uses = Counter(word for each in words.values() for word in set(each))
        short |= {text: _rarest(words[text], uses, most) for text in short if len(text) > most}
    if len(set(short.values())) < len(short):
        room = most - len(f"{len(short)}. ")
        short = {text: f"{at}. {shortened(text, room)}" for at, text in enumerate(short, 1)}
    return [short[text] for text in texts]


def _rarest(words: Sequence[str], uses: Mapping[str, int], most: int) -> str:
    kept, text = set(), shortened("".join(words), most)
    for place in sorted(range(len(words)), key=lambda at: uses[words[at]]):
        kept.add(place)
        elided = "".join(word if at in kept else "…" for at, word in enumerate(words))
        longer = re.sub(" ?…+", "…", elided)
        if len(longer) > most:
            break
        text = longer
    return text
