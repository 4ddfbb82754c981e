# Imputes simulated data with mice, and writes what mice makes of the pooled mean. Run in this folder:
#     Rscript mice.R
suppressMessages(library(mice))
set.seed(1)
d <- data.frame(x = round(rnorm(80), 2))
d$y <- round(2 + d$x + rnorm(80), 3)
d$y[d$x > 0.3 & runif(80) < 0.7] <- NA
imputed <- mice(d, m = 5, method = "norm", printFlag = FALSE)
write.csv(complete(imputed, "long")[c(".imp", "x", "y")], "mice_rows.csv", row.names = FALSE)
# Barnard and Rubin's rule needs the degrees of freedom of complete data, so several are given.
pooled <- lapply(c(5, 20, 79), function(dfcom) pool(with(imputed, lm(y ~ 1)), dfcom = dfcom)$pooled)
write.csv(do.call(rbind, pooled)[c("estimate", "t", "dfcom", "df", "fmi")], "mice.csv", row.names = FALSE)
