"""From a formula and a frame to arrays. Only this stage imports formulaic."""
