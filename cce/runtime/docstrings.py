"""The arguments that many methods share, described once, so that each ``help()`` is complete."""

import inspect
import re
from collections.abc import Callable
from functools import wraps
from textwrap import indent
from typing import TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., object])

ARGUMENTS = """
level : float
    The confidence level of the intervals.
simultaneous : bool
    Whether a column's intervals cover all its fractions together, and not one at a time.
what : str, optional
    Which of the result's tables, as in its ``tidy``. Left out, the main one.
layout : {"wide", "long", "terms"}
    Fractions down and terms across; a line for each cell, with t, p and the interval; or terms
    down and fractions across, with errors beneath and a line for each term left out.
digits : int, optional
    Decimal places. Left out, each column gets enough for three digits of a typical estimate,
    and two of a typical standard error.
brackets : {"se", "ci", "none"}
    What goes with each estimate. A dagger marks one that its standard error makes look
    significant, though it is not, since that error rests on few rows.
stars : bool
    Mark p-values below 0.05, 0.01 and 0.001.
terms : str or sequence of str, optional
    The columns to show, in this order.
labels : mapping, optional
    New names for terms, columns of the data or the outcome, such as ``{"age": "Age"}``. One
    for a factor with several coefficients goes before each level. A result takes the labels
    that apply to it, but a name that applies to none of a fit's results is refused.
ols : bool
    Whether a row for least squares follows the Average, with standard errors for the same design.
    A flexible adjustment has that row, or the GLM's, unless this is False.
tests : bool
    Add each column's p-value for the same value in every fraction, as from ``test_constant``.
exponentiate : bool
    Give ratios in place of coefficients on the log scale. With ``family``, tables and plots do so
    unless it is False.
rearrange : bool
    Sort each row's fitted quantiles first, so that its fractions are in order.
scale : {"linear", "log"}
    "log" shows every fraction where the top one would flatten the rest. If there are zeros
    or negative values, it is linear near zero. Ratios take it unless told otherwise.
ax : Axes or array of them, optional
    Where to draw: one for each panel.
path : str or path, optional
    A file in which to save the result. A figure takes its format from the ending.
caption : str, optional
    Plain text, in place of the title.
notes : bool, str or list of str
    Whether to put N, the kind of interval, the reference levels and any cautions under the
    table. Text of your own follows them.
set : dict, optional
    A scenario: for each column to change in all the rows used, its new value, or a
    function of those rows as a pandas frame. Left out, the rows are as observed.
versus : dict, optional
    A scenario to subtract. ``{}`` stands for the rows as observed.
among : column name, array or function of the frame, optional
    True for the rows to average over, such as the treated. The fit still uses all rows.
by : column name, array, function of the frame, or a list of those, optional
    Do the same for each level, or each combination of levels, and test whether they differ.
X : (n, q) array
    The design matrix.
y, weights : (n,) array
    The outcomes, and positive weights.
"""
# Each entry of ARGUMENTS, under the first name on its first line.
_ENTRIES = {re.split(r"\W", entry)[0]: entry for entry in re.split(r"\n(?=\w)", ARGUMENTS.strip())}


def documented(function: Function) -> Function:
    """Expand each line such as ``{level, path}`` in a function's docstring, from ``ARGUMENTS``."""

    def entries(line: re.Match[str]) -> str:
        return indent("\n".join(_ENTRIES[name] for name in line[2].split(", ")), line[1])

    if function.__doc__:  # Python's -OO removes it
        function.__doc__ = re.sub(r"(?m)^( *)\{([\w, ]+)\}$", entries, function.__doc__)
    return function


def with_defaults(method: Function, **defaults: object) -> Function:
    """Wrap a method for a subclass in which some of its arguments have other defaults."""
    signature = inspect.signature(method)
    parameters = [
        parameter.replace(default=defaults.get(parameter.name, parameter.default))
        for parameter in signature.parameters.values()
    ]
    signature = signature.replace(parameters=parameters)

    @wraps(method)
    def with_new_defaults(*arguments: object, **options: object) -> object:
        bound = signature.bind(*arguments, **options)
        bound.apply_defaults()
        return method(*bound.args, **bound.kwargs)

    vars(with_new_defaults)["__signature__"] = signature
    return cast(Function, with_new_defaults)
