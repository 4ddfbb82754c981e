"""The result of ``cce``. ``fit.Fit`` joins the methods of the other files."""
