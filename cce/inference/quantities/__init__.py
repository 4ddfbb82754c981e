"""The things that are estimated. ``inference.infer`` gives any of them its interval."""
