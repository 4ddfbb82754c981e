"""Text for print: how wide it is, where it breaks, and how TeX must be given it.

Widths are in *ems*. An em is the size of the type, and a digit is about half an em wide.
"""

import re
import unicodedata

# These widths are those of Computer Modern at nine points; Times is narrower. Any other character
# counts as one em.
_WIDTHS = {
    **dict.fromkeys("il.,:;!'`[]|", 0.29),
    **dict.fromkeys("fj ", 0.35),
    **dict.fromkeys("rst()I", 0.41),
    **dict.fromkeys("cez\N{DAGGER}", 0.46),
    **dict.fromkeys('ago0123456789$/*{}_~^"\\', 0.52),
    **dict.fromkeys("bdhknpquvxyJS", 0.58),
    **dict.fromkeys("BCEFLPTZw", 0.75),
    **dict.fromkeys("ADGHKNOQRUVXY-+=<>&?", 0.81),
    **dict.fromkeys("m%#", 0.86),
    "W": 1.06,
}
_SYMBOLS = {
    "MICRO SIGN": r"\mu",
    "MINUS SIGN": "-",
    "MULTIPLICATION SIGN": r"\times",
    "PLUS-MINUS SIGN": r"\pm",
    "LESS-THAN OR EQUAL TO": r"\leq",
    "GREATER-THAN OR EQUAL TO": r"\geq",
    "NOT EQUAL TO": r"\neq",
    "ALMOST EQUAL TO": r"\approx",
    "INFINITY": r"\infty",
    "INCREMENT": r"\Delta",
    "OHM SIGN": r"\Omega",
    "SQUARE ROOT": r"\surd",
    "PRIME": "'",
    "RIGHTWARDS ARROW": r"\rightarrow",
    "SUPERSCRIPT MINUS": "{}^-",
    "SUPERSCRIPT PLUS SIGN": "{}^+",
    "GREEK SMALL LETTER FINAL SIGMA": r"\varsigma",
    "GREEK PHI SYMBOL": r"\phi",
}
_ESCAPES = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{character: "{" + character + "}" for character in "[]*`"},
    "\\": r"\textbackslash{}",
    "~": r"$\sim$",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "\N{DAGGER}": r"\dag{}",
    "\N{LEFT DOUBLE QUOTATION MARK}": "``",
    "\N{RIGHT DOUBLE QUOTATION MARK}": "''",
    **{unicodedata.lookup(name): f"${code}$" for name, code in _SYMBOLS.items()},
}
# TeX has no commands for the Greek letters that look like Latin ones.
_AS_LATIN = {
    **{"Alpha": "A", "Beta": "B", "Epsilon": "E", "Zeta": "Z", "Eta": "H", "Iota": "I"},
    **{"Kappa": "K", "Mu": "M", "Nu": "N", "Omicron": "O", "Rho": "P", "Tau": "T", "Chi": "X"},
    "omicron": "o",
}


def one_line(content: str) -> str:
    """Return the text with spaces in place of line breaks and other control characters."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufffe\uffff]", " ", content)


def ems(text: str) -> float:
    """Return a generous estimate of the text's width, in ems."""
    return sum(_WIDTHS.get(character, 1.0) for character in text)


def broken(text: str, width: float) -> list[str]:
    """Break the text into lines of at most ``width`` ems.

    A word is split only if it is wider than that by itself.
    """
    lines = [""]
    for word in re.findall(r"\S+\s*", one_line(text)):
        if lines[-1] and ems(lines[-1] + word.rstrip()) > width:
            lines.append("")
        for character in word:
            if character != " " and ems(lines[-1] + character) > width:
                lines.append("")
            lines[-1] += character
    return [line.rstrip() for line in lines]


def tex(text: str) -> str:
    """Return the text escaped for TeX, so that it prints as it reads.

    Greek letters and common signs become commands. Letters of other scripts are left for a Unicode
    engine.
    """
    escaped = "".join(map(_tex_character, unicodedata.normalize("NFC", one_line(text))))
    return re.sub("-(?=-)", "-{}", escaped)


def _tex_character(character: str) -> str:
    """Return a character in LaTeX: escaped, or as math if Greek or a sub- or superscript."""
    if character in _ESCAPES or character.isascii():
        return _ESCAPES.get(character, character)
    name = unicodedata.name(character, "")
    if greek := re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)( WITH .*)?", name):
        letter = greek[2].replace("LAMDA", "LAMBDA").lower()
        letter = letter.capitalize() if greek[1] == "CAPITAL" else letter
        return _AS_LATIN.get(letter, f"$\\{letter}$")
    if name.startswith(("SUBSCRIPT", "SUPERSCRIPT")) and character.isdigit():
        return f"${{}}{'_' if 'SUB' in name else '^'}{unicodedata.digit(character)}$"
    return " " if character.isspace() else character
