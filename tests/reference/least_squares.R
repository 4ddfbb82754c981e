# Least squares by lm and svyglm, on the simulated survey that survey.R writes. Run in this folder:
#     Rscript least_squares.R
suppressMessages({library(survey); library(sandwich)})
d <- read.csv("survey_rows.csv")
d$x <- sin(seq_len(nrow(d)))
d$days <- ceiling(d$y + d$x)
formula <- days ~ g + x
cell <- function(design, estimate, se) data.frame(design, estimate, se)
plain <- lm(formula, d)
cells <- list(cell("plain", coef(plain), sqrt(diag(vcovHC(plain, "HC0")) * nrow(d) / (nrow(d) - 1))))
stratified <- svydesign(~psu, strata = ~stratum, weights = ~w, data = d, nest = TRUE)
designs <- list(
  weights = svydesign(~1, weights = ~w, data = d),
  clusters = svydesign(~id, weights = ~w, data = d),
  strata = svydesign(~1, strata = ~stratum, weights = ~w, data = d),
  survey = stratified,
  domain = subset(stratified, as.logical(domain)),
  replicates = svrepdesign(
    data = d, weights = ~w, repweights = "^jk1_", type = "JK1", combined.weights = TRUE,
    scale = 1 - 1 / sum(grepl("^jk1_", names(d))), mse = FALSE
  )
)
for (name in names(designs)) {
  refit <- function(weight, rows) coef(lm.wfit(model.matrix(formula, rows), rows$days, weight))
  chosen <- designs[[name]]
  fit <- if (name == "replicates") withReplicates(chosen, refit) else svyglm(formula, chosen)
  cells[[name]] <- cell(name, coef(fit), SE(fit))
}
write.csv(do.call(rbind, cells), "least_squares.csv", row.names = FALSE)
