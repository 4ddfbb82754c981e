# Means and inequality indices from R's survey and laeken packages, for the simulated rows of
# survey.R and for SUPPORT. Run in this folder:
#     Rscript describe.R
suppressMessages({library(survey); library(laeken)})
d <- read.csv("survey_rows.csv")
fay <- as.matrix(d[grep("^fay_", names(d))])
full <- svydesign(~psu, strata = ~stratum, weights = ~w, data = d, nest = TRUE)
designs <- list(
  "strata cluster" = full,
  "subset" = subset(full, domain),
  "strata" = svydesign(~1, strata = ~stratum, weights = ~w, data = d),
  "cluster" = svydesign(~id, weights = ~w, data = d),
  "rows" = svydesign(~1, weights = ~w, data = d),
  "fay" = svrepdesign(data = d, repweights = fay, weights = ~w, type = "Fay", rho = 0.3)
)
cells <- list()
add <- function(case, term, fit) {
  cells[[length(cells) + 1]] <<- data.frame(case, term, estimate = coef(fit), se = c(SE(fit)))
}
for (case in names(designs)) {
  add(case, "y", svymean(~y, designs[[case]]))
  add(case, "holed", svymean(~holed, designs[[case]], na.rm = TRUE))
  add(case, paste0("g[", c("a", "b", "c"), "]"), svymean(~g, designs[[case]]))
}

# The indices, with the jackknife's errors. Every sixth stay is kept, and given a weight.
stays <- read.csv("../../data/support.csv")[seq(1, 9105, 6), ]
stays$w <- 1 + stays$comorbidities
jackknife <- as.svrepdesign(svydesign(~1, weights = ~w, data = stays), "JK1")
index_of <- function(name) function(w, rows) {
  mass <- tapply(w, rows$los, sum) / sum(w)
  rank <- (cumsum(mass) - mass / 2)[as.character(rows$los)]
  known <- !is.na(rows[[name]])
  moments <- cov.wt(cbind(rows[[name]], rank)[known, ], w[known], method = "ML")
  2 * moments$cov[1, 2] / moments$center[1]
}
add("index", "los", withReplicates(jackknife, function(w, rows) gini(rows$los, w)$value / 100))
for (name in c("cost", "age", "hospital_death")) {
  add("index", name, withReplicates(jackknife, index_of(name)))
}
write.csv(do.call(rbind, cells), "describe.csv", row.names = FALSE)
