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
# Replicate weights from the same design. The half-samples use two PSUs of each stratum.
d$pair <- pmin(d$psu, 2)
paired <- svydesign(~pair, strata = ~stratum, weights = ~w, data = d, nest = TRUE)
replicated <- list(
  brr = as.svrepdesign(paired, "BRR"), fay = as.svrepdesign(paired, "Fay", fay.rho = 0.3),
  jk1 = as.svrepdesign(designs$cluster, "JK1"),
  bootstrap = as.svrepdesign(designs[[1]], "subbootstrap", replicates = 10)
)
replicated$successive <- replicated$fay
for (method in names(replicated)) {
  columns <- round(weights(replicated[[method]], "analysis"), 3)
  type <- c(brr = "BRR", fay = "Fay", jk1 = "JK1", bootstrap = "bootstrap",
            successive = "successive-difference")[[method]]
  count <- ncol(columns)
  chosen <- svrepdesign(data = d, repweights = columns, weights = ~w, type = type,
                        rho = if (method == "fay") 0.3, scale = if (method == "jk1") 1 - 1 / count)
  means <- function(weight, rows) coef(lm.wfit(model.matrix(~g, rows), rows$y, weight))
  fit <- withReplicates(subset(chosen, stratum != 8), means)
  cells[[length(cells) + 1]] <- data.frame(design = method, rows = "replicates", estimate = coef(fit), se = SE(fit))
  if (method != "successive") d[paste0(method, "_", seq_len(count))] <- as.matrix(columns)
}
write.csv(d, "survey_rows.csv", row.names = FALSE)
write.csv(do.call(rbind, cells), "survey.csv", row.names = FALSE)
