"""The checks of a study, and the collector that runs them and raises their warnings."""
