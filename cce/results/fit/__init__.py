"""The result of ``cce``: the class ``Fit`` in fit.py, and the files that do its methods' work."""
