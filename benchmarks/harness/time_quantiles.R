# Time one R solver at 99 levels. Prints the median seconds over the repeats.
#     Rscript time_quantiles.R SOLVER FILE ROWS TERMS REPEATS
arguments <- commandArgs(TRUE)
n <- as.integer(arguments[3])
q <- as.integer(arguments[4])
numbers <- readBin(arguments[2], "double", n * (q + 1))
y <- numbers[1:n]
X <- matrix(numbers[-(1:n)], n, q)
covariates <- X[, -1, drop = FALSE]
levels <- 1:99 / 100
suppressMessages({library(quantreg); library(conquer)})
solve <- switch(arguments[1],
  pfnb = function() rq.fit.pfnb(X, y, levels),
  qfnb = function() rq.fit.qfnb(X, y, levels),
  conquer = function() conquer.process(covariates, y, tauSeq = levels)
)
set.seed(0)
cat(median(replicate(as.integer(arguments[5]), system.time(suppressWarnings(solve()))[["elapsed"]])))
