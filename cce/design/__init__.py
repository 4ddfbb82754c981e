"""The stage that turns a formula and a data frame into arrays. Only it imports formulaic."""
