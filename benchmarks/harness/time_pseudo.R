# Time the usual regression for a restricted mean, up to 5. Prints the seconds.
#     Rscript time_pseudo.R FILE
library(survival)
rows <- read.csv(commandArgs(TRUE)[1])
rows$dead <- rows$dead == "True"
terms <- setdiff(names(rows), c("y", "dead"))
cat(system.time({
  rows$lived <- pseudo(survfit(Surv(y, dead) ~ 1, rows), times = 5, type = "rmst")
  lm(reformulate(terms, "lived"), rows)
})[["elapsed"]])
