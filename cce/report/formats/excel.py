"""A table as an Excel workbook. Importing this loads openpyxl."""

import math
import re
from collections.abc import Iterator
from typing import Any, BinaryIO

from openpyxl import Workbook
from openpyxl.styles import Alignment, Border, Font, Side

from cce.report.page import Column, Number, Page
from cce.report.typesetting import one_line

_LINE = Side("thin")
# Excel reads _x000D_ as a carriage return, unless its first underscore is itself escaped.
_LIKE_AN_ESCAPE = re.compile("_(?=x[0-9A-Fa-f]{4}_)")
# A column's width is kept between these numbers of characters.
_LEAST_WIDTH, _MOST_WIDTH = 12, 40


def write(page: Page, file: BinaryIO) -> None:
    """Write an Excel workbook with the title, the headers, unrounded numbers and the notes."""
    book = Workbook()
    sheet = book.worksheets[0]
    sheet.title, book.properties.creator = "Table", ""
    _put(sheet.cell(1, 1), page.title).font = Font(bold=True)
    columns = [part for column in (*page.stubs, *page.columns) for part in _split_by_role(column)]
    for j, (header, *values) in enumerate(columns, start=1):
        side = "left" if j <= len(page.stubs) else "right"
        top = _put(sheet.cell(2, j), header)
        top.font, top.border = Font(bold=True), Border(top=_LINE, bottom=_LINE)
        top.alignment = Alignment(side, wrap_text=True)
        for i, value in enumerate(values):
            cell = _put(sheet.cell(3 + i, j), value)
            cell.alignment = Alignment(side)
            cell.border = Border(
                top=_LINE if i in page.rules else None,
                bottom=_LINE if i == page.rows - 1 else None,
            )
        longest = max((len(value) + 2 for value in values if isinstance(value, str)), default=0)
        width = min(max(longest, _LEAST_WIDTH), _MOST_WIDTH)
        sheet.column_dimensions[top.column_letter].width = width
    for i, note in enumerate(page.footer):
        _put(sheet.cell(page.rows + 4 + i, 1), note)
    sheet.freeze_panes = sheet.cell(3, len(page.stubs) + 1).coordinate
    book.save(file)


def _split_by_role(column: Column) -> Iterator[list[str | Number]]:
    """Yield a spreadsheet column, header first, for each kind of number in a column's cells.

    So estimates and their standard errors stand apart. Any marks, such as "weak", get a last
    column.
    """
    roles = dict.fromkeys(number.role for cell in column.cells for number in cell.numbers)
    for k, role in enumerate(roles or [""]):
        values: list[str | Number] = [f"{column.header} ({role})" if role else column.header]
        for cell in column.cells:
            numbers = [
                number
                for number in cell.numbers
                if number.role == role and math.isfinite(number.value)
            ]
            values.append(numbers[0] if numbers else cell.text if k == 0 else "")
        yield values
    if any(cell.mark for cell in column.cells):
        yield [f"{column.header} (mark)", *(cell.mark for cell in column.cells)]


def _put(cell: Any, value: str | Number) -> Any:
    """Put a number with its format, or else text, in a spreadsheet's cell, and return the cell."""
    if isinstance(value, Number):
        cell.value = value.value
        if value.decimals is None:
            cell.number_format = "0.00E+00"
        else:
            cell.number_format = f"{0:.{value.decimals}f}"
    elif value:
        # Text that looks like a formula or an error code stays text, even when it is edited.
        cell.value = _LIKE_AN_ESCAPE.sub("_x005F_", one_line(value))
        cell.data_type, cell.quotePrefix = "s", value.startswith(tuple("=+-@"))
    return cell
