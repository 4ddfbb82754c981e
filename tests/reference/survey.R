# Writes a simulated survey, and the standard errors that R's survey package gives its group means.
# Run in this folder:
#     Rscript survey.R
suppressMessages(library(survey))
set.seed(1)
d <- do.call(rbind, lapply(1:8, function(h) {
  psu <- rep(seq_len(2 + h %% 3), each = 9)
  data.frame(stratum = h, psu, shift = rnorm(4)[psu] + h / 3)
}))
n <- nrow(d)
d <- transform(d, g = sample(c("a", "b", "c"), n, TRUE), w = round(runif(n, 1, 9), 2))
d$y <- round(d$shift + rlnorm(n), 3)
d$id <- 10 * d$stratum + d$psu
d$domain <- runif(n) < 0.6 & !(d$id %in% c(12, 31, 51, 52)) & d$stratum != 8
d$holed <- ifelse(d$domain, d$y, NA)
d$shift <- NULL
designs <- list(
  "strata cluster" = svydesign(~psu, strata = ~stratum, weights = ~w, data = d, nest = TRUE),
  "strata" = svydesign(~1, strata = ~stratum, weights = ~w, data = d),
  "cluster" = svydesign(~id, weights = ~w, data = d),
  "rows" = svydesign(~1, weights = ~w, data = d)
)
cells <- list()
for (design in names(designs)) for (rows in c("all", "subset", "holed")) {
  chosen <- if (rows == "subset") subset(designs[[design]], domain) else designs[[design]]
  fit <- svyglm(if (rows == "holed") holed ~ g else y ~ g, chosen)
  cells[[length(cells) + 1]] <- data.frame(design, rows, estimate = coef(fit), se = SE(fit))
}
write.csv(d, "survey_rows.csv", row.names = FALSE)
write.csv(do.call(rbind, cells), "survey.csv", row.names = FALSE)
