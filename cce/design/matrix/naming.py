"""Names for the columns of X that a reader of a manuscript can follow."""

import ast
import itertools
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

from cce.core.terms import Part, Term
from cce.design.formula.expressions import function_name, written
from cce.design.formula.recipes import Recipe
from cce.design.matrix.layout import Layout

# These say how a variable is coded, and its first argument says what it is.
_WRAPPERS = {f"{name}()" for name in ("I", "C", "factor", "as.factor", "relevel", "cut")}


def name_terms(layout: Layout, recipes: Sequence[Recipe], aliases: Mapping[str, str]) -> list[Term]:
    """One for each column."""
    whole = [_variable(recipe, aliases) for recipe in recipes]

    def parts(i: int, reduced: bool) -> list[Part]:
        own = len(whole[i].variable)
        names = layout.variables[i].names(reduced)
        return [replace(whole[i], level=_level(name[own:], reduced)) for name in names]

    found = [
        (tuple(reversed(backwards)), tuple(whole[i] for i in term))
        for term, products in zip(layout.terms, layout.by_term, strict=True)
        for product in products
        for backwards in itertools.product(*(parts(*each) for each in reversed(product)))
    ]
    return [Term(name, *rest) for name, rest in zip(layout.names, found, strict=True)]


def _variable(recipe: Recipe, aliases: Mapping[str, str]) -> Part:
    bound = recipe.bound
    column = aliases.get(bound.columns[0], bound.columns[0]) if len(bound.columns) == 1 else ""
    return Part(bound.text, _shown(bound.tree), column)


def _shown(tree: ast.expr) -> str:
    while isinstance(tree, ast.Call) and tree.args and function_name(tree) in _WRAPPERS:
        tree = tree.args[0]
    if isinstance(tree, ast.Name):
        return tree.id
    return re.sub(r"\bnp\.|`", "", written(tree)).replace(" ** ", "^")


def _level(suffix: str, reduced: bool) -> str:
    """From "[T.poor]". Contrasts other than differences from a level keep their mark."""
    level = suffix[1:-1]
    if reduced and level.startswith("S."):
        return f"{level[2:]} against the mean"
    return level.removeprefix("T.") if reduced else level
