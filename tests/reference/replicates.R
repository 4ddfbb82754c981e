# Standard errors of R's survey package for replicate designs beyond those of survey.R, whose
# simulated rows it reads. Run in this folder:
#     Rscript replicates.R
suppressMessages(library(survey))
d <- read.csv("survey_rows.csv")
d$rare <- d$id == 11
stratified <- as.svrepdesign(svydesign(~psu, strata = ~stratum, weights = ~w, data = d, nest = TRUE), "JKn")
jkn <- round(weights(stratified, "analysis"), 3)
colnames(jkn) <- paste0("jkn_", seq_len(ncol(jkn)))
rscales <- stratified$rscales
fay <- as.matrix(d[grep("^fay_", names(d))])
brr <- as.matrix(d[grep("^brr_", names(d))])
design <- function(columns, ...) suppressWarnings(svrepdesign(data = d, repweights = columns, weights = ~w, ...))
cells <- list()
add <- function(case, chosen, terms = ~g) {
  means <- function(weight, rows) coef(lm.wfit(model.matrix(terms, rows), rows$y, weight))
  fit <- suppressWarnings(withReplicates(chosen, means))
  cells[[length(cells) + 1]] <<- data.frame(case, estimate = coef(fit), se = SE(fit))
}
for (mse in c(FALSE, TRUE)) {
  add(paste("jkn", mse), design(jkn, type = "JKn", scale = 1, rscales = rscales, mse = mse))
  add(paste("jk2", mse), design(jkn, type = "JK2", mse = mse))
  add(paste("fay", mse), design(fay, type = "Fay", rho = 0.3, mse = mse))
}
add("emptied", design(brr, type = "BRR"), ~rare)
write.csv(do.call(rbind, cells), "replicates.csv", row.names = FALSE)
write.csv(rbind(jkn, rscales), "replicates_jkn.csv", row.names = FALSE)
