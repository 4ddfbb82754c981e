"""The projection with a log link, whose coefficients are the logs of ratios.

``relative`` is its first stage, and ``log_link`` its second, which withholds any fraction with
``zero_levels``. ``means`` averages its predictions over the rows, and ``model`` offers them all to
the results.
"""
