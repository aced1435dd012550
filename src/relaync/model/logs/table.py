"""A table with a 0/1 column per link, or with a column of received sequence numbers."""

import re
from collections import Counter

import numpy as np

from relaync.model.logs.log import Log, distinct, error_at
from relaync.model.logs.rows import Row
from relaync.model.logs.sequence import sequence_log
from relaync.model.text import shortened

_OUTCOMES = dict.fromkeys(["0", "0.0", "0,0", "0.00", "false", "no"], 0)
_OUTCOMES |= dict.fromkeys(["1", "1.0", "1,0", "1.00", "true", "yes"], 1)
_WHOLE = re.compile(r"\+?(\d{1,18})(?:[.,]0{1,2})?", re.ASCII)
_NUMERIC = re.compile(r"[-+.]?\d")
_SEQUENCE_NAME = re.compile(r"(.*[ _.])?(seq(uence)?|f?cnt|counter|frame|packet)([ _.]?(no|nr|num|number|id)s?)?", re.I)
_CLOCK_NAME = re.compile(r"(time(stamp)?|date|slot|index|epoch)([ _(\[].*)?", re.I)
_LOSS_NAME = re.compile(r"(.*[ _])?(lost|loss|dropped|missed|erased)", re.I)
_SAMPLE = 2000


def table_log(rows: list[Row], wrap: int | None) -> Log:
    """Columns are told apart by what most of their cells hold, and the header is the last row above such cells."""
    if len(rows) == 1 or _is_flowed_list(rows):
        rows = [Row(row.line, [cell]) for row in rows for cell in row.cells if cell]
    sample = rows[len(rows) // 2 :][:_SAMPLE] if len(rows) > 20 else rows
    width = Counter(len(row.cells) for row in reversed(sample)).most_common(1)[0][0]
    columns = [[cell for row in sample if (cell := _cell(row, index))] for index in range(width)]
    binary = [index for index, cells in enumerate(columns) if _is_binary(cells)]
    numeric = [index for index, cells in enumerate(columns) if index not in binary and _is_numeric(cells)]
    start = next((index for index, row in enumerate(rows) if _is_data(row, binary, numeric)), None)
    if start is None:
        raise error_at(rows[0].line, "no data follows. Give 0/1 columns, plain whole numbers, or the output of ping.")
    while binary and start > 1 and all(_cell(rows[start - 1], index).lower() in _OUTCOMES for index in binary):
        if len(rows[start - 2].cells) < width:
            break
        start -= 1  # data whose counter is spoilt, not a header that names links 0 and 1
    header = rows[start - 1] if start else Row(rows[0].line, [])
    if start and all(_NUMERIC.match(_cell(header, index)) for index in numeric or range(width)):
        raise error_at(header.line, "this is neither a header nor a full row of data. Mend or remove it.")
    names = distinct([_cell(header, index) or str(index + 1) for index in range(max(width, len(header.cells)))])
    body = [row for row in rows[start:] if row.cells != header.cells]
    links = [index for index in binary if not _is_counter(names[index], body, index)]
    for row in body:
        if any(row.cells[len(names) :]):
            raise error_at(row.line, f"there are more cells than the {len(names)} columns. Mend or remove the row.")
    return _links(body, names, links, numeric) if links else _numbers(body, names, numeric, wrap)


def _cell(row: Row, index: int) -> str:
    return row.cells[index] if index < len(row.cells) else ""


def _is_flowed_list(rows: list[Row]) -> bool:
    """Whole numbers, several to a line, that count on from one line to the next."""
    cells = [cell for row in rows[:50] for cell in row.cells if cell]
    if len(cells) <= len(rows[:50]) or not all(cell.isdecimal() and len(cell) < 19 for cell in cells):
        return False
    steps = np.diff([int(cell) for cell in cells])
    return bool(np.mean((steps > 0) & (steps <= 64)) > 0.75)


def _is_binary(cells: list[str]) -> bool:
    values = [cell for cell in cells if cell.lower() in _OUTCOMES or _NUMERIC.match(cell)]
    outcomes = sum(cell.lower() in _OUTCOMES for cell in values)
    counts_up = outcomes < len(values) == len(set(values))
    return outcomes > len(values) / 2 and outcomes >= (len(cells) - 3) / 2 and not counts_up


def _is_numeric(cells: list[str]) -> bool:
    return sum(bool(_NUMERIC.match(cell)) for cell in cells) > max((len(cells) - 3) / 2, 0)


def _is_data(row: Row, binary: list[int], numeric: list[int]) -> bool:
    if numeric and not _NUMERIC.match(_cell(row, numeric[0])):
        return False
    if binary:
        return any(_cell(row, index).lower() in _OUTCOMES for index in binary)
    return any(_WHOLE.fullmatch(_cell(row, index)) for index in numeric)


def _is_counter(name: str, body: list[Row], index: int) -> bool:
    """A counter or a clock that happens to hold only 0 and 1, and so never falls."""
    if not (_SEQUENCE_NAME.fullmatch(name) or _CLOCK_NAME.fullmatch(name)):
        return False
    cells = [_cell(row, index) for row in body]
    return cells == sorted(cells)


def _links(body: list[Row], names: list[str], links: list[int], numeric: list[int]) -> Log:
    columns, warnings = {}, []
    for index in links:
        outcomes = np.array([_OUTCOMES.get(_cell(row, index).lower(), 2) for row in body], np.uint8)
        if outcomes.max() == 2:
            row = body[outcomes.argmax()]
            found = repr(shortened(_cell(row, index), 30)) if _cell(row, index) else "nothing"
            raise error_at(row.line, f"column {names[index]!r} has {found}. Write 1 for delivered and 0 for lost.")
        if _LOSS_NAME.fullmatch(names[index]):
            warnings.append(f"column {names[index]!r} is read with 1 for lost, as its name says.")
            outcomes ^= 1
        columns[names[index]] = outcomes
    warnings += filter(None, (_skip_in(body, index, names[index]) for index in numeric[:2]))
    others = [name for index, name in enumerate(names) if index not in links and any(_cell(row, index) for row in body)]
    return Log("table", columns, [f"Not links: {', '.join(others)}."] if others else [], tuple(warnings))


def _skip_in(body: list[Row], index: int, name: str) -> str | None:
    """Where a column that counts in ones does not: rows may be missing."""
    matches = [_WHOLE.fullmatch(_cell(row, index)) for row in body]
    steps = np.diff([int(match[1]) if match else 0 for match in matches])
    odd = np.flatnonzero((steps != 1) & ~np.isin(steps, [1 - 2**bits for bits in (8, 12, 16, 32)]))
    if not 0 < len(odd) < len(steps) / 2:
        return None
    before, after = body[odd[0]], body[odd[0] + 1]
    return (
        f"line {after.line}: {name!r} goes from {_cell(before, index)} to {_cell(after, index)} ({len(odd):,} such "
        "places). Each row counts as one packet; if missing rows were losses, add them as rows of 0."
    )


def _numbers(body: list[Row], names: list[str], numeric: list[int], wrap: int | None) -> Log:
    named = [index for index in numeric if _SEQUENCE_NAME.fullmatch(names[index])]
    whole = [index for index in numeric if _WHOLE.fullmatch(_cell(body[0], index))]
    candidates = named or [index for index in whole if not _CLOCK_NAME.fullmatch(names[index])]
    if len(candidates) != 1:
        raise error_at(body[0].line, "no column is 0/1, and none is clearly the sequence number. Name that one seq.")
    (index,) = candidates
    numbers = []
    for row in body:
        if not (match := _WHOLE.fullmatch(_cell(row, index))):
            raise error_at(
                row.line, f"{shortened(_cell(row, index), 30)!r} is not a sequence number. Mend or remove it."
            )
        numbers.append(int(match[1]))
    return sequence_log(names[index], numbers, [row.line for row in body], wrap)
