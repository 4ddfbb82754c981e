"""A table as HTML."""

import html

from cce.core.phrases import QUOTES
from cce.report.numbers import DAGGER
from cce.report.page import Page
from cce.report.typesetting import one_line

# These widths are in digits, as in common sans-serif fonts. Other punctuation is a little over half
# a digit wide.
_DIGIT_WIDTHS = {"0": 1.0, "*": 0.75}

# A caution's amber lets the page show through, so that the text keeps the colour of a light or dark
# theme.
_CAUTION = (
    "max-width:52em;margin:0.6em 0;padding:0.3em 0.7em;"
    "border-left:4px solid #e69f00;background:rgba(230,159,0,0.14)"
)
_ENTITIES = {ord(sign): f"&#{ord(sign)};" for sign in DAGGER + QUOTES}


def render(page: Page, label: str | None) -> str:
    """Return the page as an HTML fragment, whose table has the id ``label``.

    Styles are inline, because notebooks and word processors drop style sheets.
    """
    stubs, columns = page.stubs, page.columns

    def cell(tag: str, content: str, side: str, pad: str, extra: str) -> str:
        room = 1 + sum(_DIGIT_WIDTHS.get(character, 0.55) for character in pad)
        style = f"text-align:{side};padding:2px {room:g}ch 2px 1ch;{extra}"
        return f'<{tag} style="{style}">{escape(content)}</{tag}>'

    line = "border-bottom:1px solid;"
    head = [cell("th", stub.header, "left", "", line) for stub in stubs]
    head += [cell("th", column.header, "right", "", line) for column in columns]
    body, paddings = [], [column.padding for column in columns]
    for i in range(page.rows):
        extra = "white-space:nowrap;"
        if i in page.rules:
            extra += "border-top:1px solid;"
        row = [cell("td", stub.cells[i].text, "left", "", extra) for stub in stubs]
        row += [
            cell("td", column.cells[i].text, "right", padding[i], extra)
            for column, padding in zip(columns, paddings, strict=True)
        ]
        body.append(f"<tr>{''.join(row)}</tr>")
    identity = f' id="{escape(label)}"' if label else ""
    cautions = [str(note) for note in page.notes if note.is_caution]
    paragraphs = [
        f'<p role="note" style="{_CAUTION}"><b>Caution.</b> {escape(caution)}</p>'
        for caution in cautions
    ]
    if footer := "<br>".join(escape(line) for line in page.footer if line not in cautions):
        paragraphs.append(f'<p style="font-size:85%;max-width:55em">{footer}</p>')
    content = "\n".join(
        [
            # These classes keep a notebook from reading dollar signs as mathematics.
            '<div class="tex2jax_ignore mathjax_ignore" style="overflow-x:auto">',
            f'<table{identity} style="border-collapse:collapse;border-top:2px solid;'
            'border-bottom:2px solid;font-variant-numeric:tabular-nums;margin-left:0">',
            '<caption style="caption-side:top;text-align:left;font-weight:bold;padding:4px 0">'
            f"{escape(page.title)}</caption>",
            f"<thead><tr>{''.join(head)}</tr></thead>",
            "<tbody>",
            *body,
            "</tbody>",
            "</table>",
            *paragraphs,
            "</div>",
        ]
    )
    return content.translate(_ENTITIES)


def escape(content: str) -> str:
    """Return the content escaped for HTML, so that it stays one line of text."""
    return html.escape(one_line(content))
