"""The first stage, which estimates each row's quantile at each edge of the grid."""
