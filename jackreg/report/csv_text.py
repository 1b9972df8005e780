"""Tables as CSV, in which a user's label stays one cell of text."""

import csv
import io
import re
from collections.abc import Iterable

from statsmodels.iolib.table import SimpleTable

#: A spreadsheet runs a cell that starts with one of these as a formula.
_FORMULA_STARTS = ("=", "+", "-", "@")
_NEGATIVE_NUMBER = re.compile(r"-(\d+\.?\d*|\.\d+)(e[-+]?\d+)?|-inf", re.IGNORECASE | re.ASCII)


def _cell(content: object, *, label: bool) -> str:
    """The text, after an apostrophe if a spreadsheet would otherwise run it."""
    text = str(content).strip()
    is_number = not label and _NEGATIVE_NUMBER.fullmatch(text)
    return "'" + text if text.startswith(_FORMULA_STARTS) and not is_number else text


def _line(cells: Iterable[str], separator: str) -> str:
    line = io.StringIO()
    # The writer quotes the characters of its terminator, so that must hold both line breaks.
    csv.writer(line, delimiter=separator, lineterminator="\r\n").writerow(cells)
    return line.getvalue().removesuffix("\r\n")


def table_csv(table: SimpleTable, separator: str = ",") -> str:
    """The title in a row of its own, and then the table's rows."""
    rows = [[_cell(table.title, label=True)]] if table.title else []
    for row in table:
        rows.append([_cell(cell.data, label=cell.datatype in ("header", "stub")) for cell in row])
    return "\n".join(_line(row, separator) for row in rows)


def summary_csv(tables: Iterable[SimpleTable], notes: str | None) -> str:
    """The tables, and after a blank row each line of the notes as one cell."""
    lines = [table_csv(table) for table in tables]
    if notes:
        lines.append("")
        lines += [_line([_cell(line, label=True)], ",") for line in notes.splitlines() if line]
    return "\n".join(lines)
