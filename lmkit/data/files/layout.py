"""Work out, from the head of a text file, its separator, its header and its columns."""

from __future__ import annotations

import itertools
import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

from lmkit.data.files.decoding import Tell
from lmkit.data.files.dialect import Dialect, Record
from lmkit.data.files.options import NO_SEPARATOR, WHITESPACE, Options
from lmkit.errors import DataError

_SAMPLE = 100
_JUDGED = 30
_GAPS = Options().value_gaps
# In order of preference: cells often hold commas, and seldom tabs.
_SEPARATORS = ("\t", ";", "|", ",")
_DECLARED = re.compile(r'"?sep=(.)"?[,;\t]*\r?\n', re.IGNORECASE)
_VALUE = re.compile(r"[-+−]?[.,]?\d[-+\d.,:/' \xa0eET]*")
_REMARK = re.compile(r"\s*#(?!N/A|[A-Z/0]+[!?])")


@dataclass(frozen=True)
class Layout:
    """The shape of a text file.

    Attributes:
        header: The cells of the header as written, or none.
        names: A distinct name for each field of a row, the row names included.
        unnamed: The names that were made up for blank cells of the header.
        row_names: Whether the first field holds the names of the rows.
        skipped: The number of lines before the first row.
    """

    dialect: Dialect
    header: list[str]
    names: list[str]
    unnamed: list[str]
    row_names: bool
    skipped: int


def is_remark(record: Record) -> bool:
    """Whether a line starts with #, other than in a spreadsheet's error such as #N/A."""
    return bool(_REMARK.match(record.text))


def sniff(text: str, options: Options, name: str, tell: Tell) -> Layout:
    """The layout of a file that starts with this text."""
    skip, separator = options.skip or 0, options.separator
    if declared := _DECLARED.match(text):
        skip = max(skip, 1)
        separator = separator or (declared[1] if declared[1].isascii() else None)
    text = "".join(text.split("\n", min(skip, len(text)))[skip:])
    samples = {}
    for candidate in [separator] if separator else [*_SEPARATORS, WHITESPACE]:
        if candidate in text or candidate in (separator, ","):
            dialect = _dialect(text, candidate, options)
            samples[dialect] = _sample(dialect, text, skip + 1)
    dialect = next(iter(samples)) if separator else _likeliest(samples, text, options)
    records = samples.get(dialect) or _sample(dialect, text, skip + 1)
    if not records:
        raise DataError(f"{name} is empty. It needs a header, and then a line for each row.")
    if not separator and re.match(r'\s*(<[?!a-zA-Z][^>]*>|\{\s*"|\[\s*[{\[])', text):
        raise DataError(
            f"{name} looks like JSON, XML or HTML. Load it with pandas, or save it as CSV. "
            "If it is a table, give its ⟦separator=⟧."
        )
    at = 0 if options.skip is not None else _header_position(records, options)
    if options.header is False:
        records = list(itertools.dropwhile(is_remark, records)) or records
        names = [f"V{number + 1}" for number in range(len(records[0].cells))]
        return Layout(dialect, [], names, [], bool(options.row_names), records[0].line - 1)
    return _headed(dialect, records[at], records[at + 1 :], options, tell)


def _dialect(text: str, separator: str, options: Options) -> Dialect:
    inner = '\\"' in text and re.search(rf'[^"]\\"[^"\r\n{re.escape(separator)}]', text)
    escaped = options.quote == '"' and (bool(inner) or separator == WHITESPACE)
    return Dialect(separator, options.quote, escaped, options.comment)


def _sample(dialect: Dialect, text: str, line: int) -> list[Record]:
    """The first records that hold anything."""
    records, count = [], 0
    for record in dialect.records(text.replace('\\"', '""') if dialect.escaped else text, line):
        if any(record.cells) and not (dialect.comment and record.text[0] == dialect.comment):
            records.append(record)
            count += not is_remark(record) or len(records) > 10 * _SAMPLE
            if count >= _SAMPLE:
                break
    return records


def _body(records: list[Record]) -> list[Record]:
    return [record for record in records if not is_remark(record)] or records


def _width(records: list[Record]) -> int:
    """The commonest number of cells, of those above one."""
    counts = Counter(len(record.cells) for record in _body(records) if len(record.cells) > 1)
    return counts.most_common(1)[0][0] if counts else 1


def _likeliest(samples: dict[Dialect, list[Record]], text: str, options: Options) -> Dialect:
    """The dialect under which most lines have the same number of cells."""

    def score(dialect: Dialect) -> float:
        records = _body(samples[dialect])
        if (width := _width(records)) == 1:
            return 0
        sizes = [len(record.cells) for record in records]
        # R leaves the row names out of the header.
        short = sizes[0] == width - 1 and (width > 2 or records[0].text[0] == '"')
        share = (sizes.count(width) + 0.9 * short) / len(sizes)
        if dialect.separator == WHITESPACE:
            split = (cell for record in records[-3:] for cell in record.cells)
            if any(cell[:1] in _SEPARATORS or cell[-1:] in _SEPARATORS for cell in split):
                return 0
            headed = sizes[0] > 1 or short or _has_values(records, -1)
            return share - 0.01 if headed and share > 0.5 else 0
        lone = sizes[0] == 1 and not short
        if lone and all(_VALUE.fullmatch(record.text.strip()) for record in records[1:]):
            return 0  # one column, with decimal commas
        return share if sizes[0] > 1 or share >= 0.5 else 0

    best = max(samples, key=score)
    if score(best):
        return best
    by_commas = (record for d in samples if d.separator == "," for record in samples[d])
    commas = any(len(record.cells) > 1 for record in by_commas)
    lines = text.strip().splitlines()[1:_SAMPLE]
    stray = commas and not all(_VALUE.fullmatch(line.strip()) for line in lines if "," in line)
    return _dialect(text, "," if stray else NO_SEPARATOR, options)


def _has_values(records: list[Record], at: int) -> bool:
    """Whether a field holds mostly numbers or dates."""
    rows = (record.cells for record in records[-_JUDGED:])
    cells = [row[at] for row in rows if at < len(row)]
    cells = [cell for cell in cells if cell not in _GAPS]
    return 2 * sum(bool(_VALUE.fullmatch(cell)) for cell in cells) > len(cells)


def _header_position(records: list[Record], options: Options) -> int:
    """Pass over comments and titles: lines that leave columns unnamed, above one that does not."""
    width = _width(records)
    body = [record for record in _body(records) if len(record.cells) == width]
    body = body[len(body) // 2 :]
    if width == 1 or not body:
        return records.index(_body(records)[0])
    used = sum(any(record.cells[at] for record in body) for at in range(width))
    numeric = [at for at in range(width) if _has_values(body, at)]

    def is_row(record: Record) -> bool:
        cells = [record.cells[at] for at in numeric if at < len(record.cells)]
        return any(_VALUE.fullmatch(cell) or cell in options.gaps[1:] for cell in cells)

    def filled(record: Record) -> int:
        return sum(map(bool, record.cells))

    # The first line that is about as full as a row, if it has words above numbers.
    for at, record in enumerate(records):
        if not is_remark(record) and filled(record) >= used - 1:
            titled = at and not any(map(is_remark, records[:at]))
            if titled and numeric and filled(record) >= used and not is_row(record):
                return at
            break
    for at, (record, below) in enumerate(itertools.pairwise(records)):
        if is_remark(record):
            # NumPy writes its header as a comment, and a first column may be called #.
            fits = width <= len(record.cells) <= width + 1 and filled(record) >= used
            named = not re.match(r"\s*#+ ", record.text) and not numeric
            if fits and not is_remark(below) and (is_row(below) or named):
                return at
            continue
        heads = filled(below) >= max(used - 1, filled(record)) and not is_row(below)
        if filled(record) >= used:
            if not (heads and numeric and below.line > record.line + 1):
                return at
        elif filled(record) == 1 and record.cells[0] and (used > 2 or heads or not numeric):
            if is_row(below) and len(record.cells) == width and not _is_years(below):
                return at
        elif not (heads and numeric) and (2 * filled(record) >= used or is_row(below)):
            return at
    return records.index(_body(records)[0])


def _is_years(record: Record) -> bool:
    """Whether the numbers in a line count up evenly, as in a header of years or positions."""
    cells = [cell for cell in record.cells if _VALUE.fullmatch(cell)]
    if not all(re.fullmatch("[0-9]{1,4}", cell) for cell in cells):
        return False
    numbers = list(map(int, cells))
    return numbers == list(range(len(numbers))) or all(1800 < year < 2200 for year in numbers)


def _headed(
    dialect: Dialect, header: Record, rows: list[Record], options: Options, tell: Tell
) -> Layout:
    cells, rows = [" ".join(cell.splitlines()) for cell in header.cells], _body(rows)
    if re.match(r"#+ +\S", header.text) and options.skip is None and " of " not in cells[0]:
        cells = cells[1:] if not cells[0].strip("#") else [cells[0].lstrip("# "), *cells[1:]]
    longer = [row.cells for row in rows if len(row.cells) == len(cells) + 1]
    row_names = options.row_names
    if row_names is None:
        row_names = 2 * len(longer) > len(rows) and any(row[-1] for row in longer)
        row_names = row_names and len({row[0] for row in longer}) == len(longer)
        if row_names and dialect.separator in ",;" and rows[0].text[0] != '"':
            tell(
                "row names",
                f"the header on line {header.line} has one cell fewer than the rows, so their "
                "first cells were taken as row names. If that is right, pass ⟦row_names=True⟧.",
            )
    if longer and row_names:
        cells = ["", *cells]
    elif len(longer) == len(rows) > 0 and not any(row[-1] for row in longer):
        cells = [*cells, ""]  # each row ends with a separator
    while cells[1:] and not cells[-1] and rows and all(len(row.cells) < len(cells) for row in rows):
        cells = cells[:-1]
    numeric = [at for at in range(len(cells)) if _has_values(rows, at)]
    valued = numeric and all(_VALUE.fullmatch(cells[at]) for at in numeric)
    if valued and options.header is None and not _is_years(header):
        tell(
            "header",
            f"line {header.line} was taken as the header, but it looks like a row: "
            f"{header.text.strip()[:40]!r}. Pass ⟦header=False⟧ if it is one, or else "
            f"⟦header=True⟧.",
        )
    names = distinct_names(cells, bool(row_names), header.line, tell)
    unnamed = [name for name, cell in zip(names, cells) if not cell]
    skipped = header.line - 1 + header.text.count("\n")
    return Layout(dialect, header.cells, names, unnamed, bool(row_names), skipped)


def distinct_names(cells: list[str], row_names: bool, line: int | None, tell: Tell) -> list[str]:
    """Name blank and repeated columns as R does: X, X.1, and so on."""
    taken, names = set(cells), dict[str, None]()
    counts: dict[str, Iterator[int]] = defaultdict(itertools.count)
    for at, cell in enumerate(cells):
        name = cell
        if (not cell and not (row_names and at == 0)) or cell in names:
            stem = cell or "X"
            options = (f"{stem}.{count}" if count else stem for count in counts[stem])
            name = next(option for option in options if option not in taken)
            taken.add(name)
            if cell:
                tell(
                    (cell, "repeated"),
                    f"the header{f' on line {line}' if line else ''} repeats '{cell}', so column "
                    f"{at + 1} is called '{name}'. Rename one of them.",
                )
        names[name] = None
    return list(names)
