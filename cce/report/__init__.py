"""Tables and plots. Nothing here computes a statistic.

A result hands over a ``Sheet`` of labelled numbers (sheet.py). For a table, layouts.py arranges the
sheet as a ``Page`` of text cells (page.py), and a file in formats/ writes the page out. For a plot,
plots.py draws the sheet on a ``Canvas`` (canvas.py).
"""
