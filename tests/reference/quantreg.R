# Reference values from R's quantreg and survival. The tests read the files that this writes.
#     cd tests/reference && Rscript quantreg.R
suppressMessages({library(quantreg); library(survival)})
save <- function(table, name) {
  numeric <- vapply(table, is.double, logical(1))
  table[numeric] <- lapply(table[numeric], sprintf, fmt = "%.15g")
  write.csv(table, name, row.names = FALSE, quote = FALSE)
}

# A simulated sample with continuous covariates, so that each solution is unique.
set.seed(1)
n <- 403
d <- data.frame(x = round(rnorm(n), 6), z = round(runif(n, 0, 2), 6), w = round(rlnorm(n, 0, 0.5), 6))
d$y <- round(1 + d$x + (1 + d$z) * rlnorm(n, 0, 0.7), 6)
limit <- round(runif(n, 0, 13) + d$x, 6)
d$time <- pmin(d$y, limit)
d$event <- as.integer(d$y <= limit)
save(d, "simulated.csv")

levels <- 1:99 / 100
rows <- lapply(levels, function(p) {
  fit <- rq(y ~ x + z, p, d)
  covariance <- summary(fit, se = "ker", covariance = TRUE)$cov
  c(p, coef(fit), coef(rq(y ~ x + z, p, d, weights = w)), covariance)
})
table <- as.data.frame(do.call(rbind, rows))
names(table) <- c("p", paste0("b", 0:2), paste0("weighted", 0:2), paste0("cov", 0:8))
save(table, "rq.csv")

# Peng and Huang's estimator. Each column of the solution is a level and its coefficients.
peng_huang <- function(formula, data, name) {
  solution <- crq(formula, data = data, method = "PengHuang", grid = 0:1900 / 2000)$sol
  table <- as.data.frame(t(solution[-nrow(solution), ]))
  names(table) <- c("p", paste0("b", seq_len(ncol(table) - 1) - 1))
  save(signif(table[is.finite(table$b0) & table$p <= 0.801, ], 7), name)
}
peng_huang(Surv(time, event) ~ x + z, d, "crq_simulated.csv")
support <- read.csv("../../data/support.csv")
peng_huang(Surv(followup, death) ~ I(age - 65) + sex, support, "crq_support.csv")

curve <- survfit(Surv(followup, death) ~ 1, support)
seen <- curve$n.event > 0
save(data.frame(time = curve$time[seen], survival = curve$surv[seen]), "kaplan_meier.csv")
writeLines(
  c(R.version.string, paste("quantreg", packageVersion("quantreg")), paste("survival", packageVersion("survival"))),
  "versions.txt"
)
