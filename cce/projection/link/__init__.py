"""The projection with a log link, whose coefficients are the logs of ratios.

``log_link`` is its second stage, ``means`` averages its predictions over the rows, and ``model``
offers both to the results.
"""
