"""Write docs/reference.md from the docstrings, and the table of what combines with what.

python -m docs.tools.reference [--check]
"""

import inspect
import re
import sys
from pathlib import Path

from numpydoc.docscrape import NumpyDocString

import cce
from cce import (
    Balance,
    Check,
    Comparison,
    CompoundExpectation,
    Contributions,
    Decomposition,
    Description,
    Fit,
    Scenarios,
    Table,
    WaldTest,
)
from cce.report.table import Exportable
from cce.results.common.result import Result
from cce.runtime.docstrings import ARGUMENTS
from tests import combinations

PAGE = Path(__file__).parent.parent / "reference.md"
HEAD = """<!-- Written from the docstrings by `make reference`. -->

# Reference

Everything public is listed here, and is imported from `cce`. Results come from its functions and
are never built directly: their classes are for annotations and `help()`.
Modules under `cce.` other than `cce.datasets` are internal. `__version__`
is the package's version. `deciles`, `quintiles` and `quartiles` are grids: tuples of the fractions'
edges. Below, K is the number of fractions and q the number of terms."""
ERRORS = """Bad input raises `ValueError` or `TypeError`.
[The rules behind the warnings](inference.md#when-a-table-warns) have their own table."""
COMBINATIONS = """Each column is a study design. "No" is an error that says why. Every "yes" is
tested on a continuous and a tied outcome. It must not depend on the order of the rows or the
spelling of labels, must follow the outcome's origin and units, and must survive pickling."""
# A heading, the name that stands for such a result, and its class.
RESULTS = [
    ("A fit", "fit", Fit),
    ("Contributions", "contributions", Contributions),
    ("A population, or standardized fractions", "scenarios", Scenarios),
    ("A decomposition", "gap", Decomposition),
    ("A description", "description", Description),
    ("Covariate balance", "balance", Balance),
    ("A model check", "check", Check),
    ("A comparison", "comparison", Comparison),
    ("One sample", "one", CompoundExpectation),
    ("A test", "test", WaldTest),
    ("A table", "table", Table),
]
SHARED = NumpyDocString(f"\nParameters\n----------{ARGUMENTS}")["Parameters"]
NAMES = {kind.__name__: name for _, name, kind in RESULTS}


def prose(lines):
    text = "\n".join(lines).replace("``", "`")
    return re.sub(r"`(\w+)\.", lambda match: f"`{NAMES.get(match[1], match[1])}.", text)


def signature(name, function):
    parts = []
    for each in inspect.signature(function).parameters.values():
        if each.kind == each.KEYWORD_ONLY and "*" not in parts:
            parts.append("*")
        default = "deciles" if each.default is cce.deciles else repr(each.default).replace("'", '"')
        parts.append(each.name if each.default is each.empty else f"{each.name}={default}")
    lines = [f"{name}("]
    for part in (part for part in parts if part != "self"):
        if len(lines[-1] + part) > 84:
            lines.append("    ")
        lines[-1] += part + ", "
    return "```text\n" + "\n".join(line.rstrip() for line in lines).rstrip(",") + ")\n```"


def bullet(entry):
    text = "- " + ", ".join(f"`{name}`" for name in entry.name.split(", "))
    if entry.type:
        text += f" ({prose([entry.type])})"
    if entry.desc:
        text += f": {prose([' '.join(entry.desc)])}"
    return text


def described(thing):
    """But for the shared arguments, which the page lists once."""
    doc = NumpyDocString(inspect.getdoc(thing) or "")
    yield prose(doc["Summary"])
    yield prose(doc["Extended Summary"])
    for section in ("Parameters", "Attributes"):
        yield "\n".join(bullet(each) for each in doc[section] if each not in SHARED)
    for each in (each for each in doc["Returns"] if each.type != "None"):
        yield f"Returns **{each.type}**. {prose([' '.join(each.desc)])}"
    yield prose(doc["Notes"]).replace("::\n", ":\n")
    yield "\n".join(f"- {x}" for x in prose(doc["References"]).split("\n\n") if x)
    if doc["Examples"]:
        yield "```pycon\n{}\n```".format("\n".join(doc["Examples"]))


def entry(name, thing):
    yield f"### `{name}`"
    if not isinstance(thing, property):
        yield signature(name, thing)
    if inspect.unwrap(thing) is not thing and thing.__name__ in vars(Result):
        yield "This is the [shared method](#shared-methods), with a default of its own."
    else:
        yield from described(thing)


def members(kind):
    """Its own and those that it inherits, but for the exports and ``Result``'s, listed once."""
    owners = [Exportable] if kind is Table else reversed(kind.__mro__)
    owners = [x for x in owners if kind is Table or x not in Exportable.__mro__]
    found = {name: thing for owner in owners for name, thing in vars(owner).items()}
    return {
        name: thing
        for name, thing in found.items()
        if not name.startswith("_") and (callable(thing) or isinstance(thing, property))
    }


def shared_by(kind):
    """The methods that it has from ``Result``, whose examples may be of another class."""
    return [k for k, thing in members(kind).items() if vars(Result).get(k) is thing]


def parts():
    yield from (HEAD, "## Functions")
    for name in ("cce", "decompose", "compound_expectation", "compare", "pool"):
        yield from entry(name, getattr(cce, name))
    yield from ("## Shared arguments", "These mean the same in every method that takes them.")
    yield "\n".join(map(bullet, SHARED))
    yield from ("## Shared methods", "A result's own section says which of these it has.")
    for member in shared_by(Result):
        yield from entry(f"result.{member}", getattr(Result, member))
    for heading, name, kind in RESULTS:
        yield f"## {heading}"
        yield f"Its class is `{kind.__name__}`."
        yield from described(kind)
        if shared := shared_by(kind):
            names = ", ".join(f"`{name}.{member}`" for member in shared)
            yield f"It has these [shared methods](#shared-methods): {names}."
        for member, thing in members(kind).items():
            if member not in shared:
                yield from entry(f"{name}.{member}", thing)
    yield "## Designs and backends"
    for name in ("Replicates", "CvxpyBackend", "KoenkerBackend", "QuantileProcess"):
        yield from entry(name, getattr(cce, name))
    yield from ("## What combines with what", COMBINATIONS, combinations.table())
    yield "## Warnings and errors"
    yield ERRORS
    kinds = [getattr(cce, name) for name in cce.__all__ if name.endswith(("Warning", "Error"))]
    rows = (f"| `{kind.__name__}` | {prose([kind.__doc__])} |" for kind in kinds)
    yield "\n".join(["| class | means |", "|---|---|", *rows])
    yield "## Data\n\n`datasets` has real and simulated data: see [sources](../data/README.md)."
    for name in cce.datasets.__all__:
        yield from entry(f"datasets.{name}", getattr(cce.datasets, name))


if __name__ == "__main__":
    text = "\n\n".join(filter(None, parts())) + "\n"
    if "--check" not in sys.argv:
        PAGE.write_text(text, "utf-8")
    elif PAGE.read_text("utf-8") != text:
        sys.exit("docs/reference.md is behind the docstrings. Run `make reference`.")
