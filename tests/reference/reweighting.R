# The explained part of the gap in SUPPORT's charges, by two kinds of reweighting: a logit (DiNardo,
# Fortin and Lemieux 1996), and the survey package's raking. Run in this folder:
#     Rscript reweighting.R
suppressMessages({library(survey); library(splines)})
d <- na.omit(read.csv("../../data/support.csv")[c("charges", "age", "comorbidities", "disease", "sex")])
terms <- ~ ns(age, 4) + ns(comorbidities, 2) + disease * age
X <- model.matrix(terms, d)
male <- d$sex == "male"
y <- d$charges[!male]
deciles <- function(w) {
  ranks <- c(0, cumsum(w[order(y)])) / sum(w)
  sapply(1:10, function(k) 10 * sum(diff(pmin(pmax(ranks, (k - 1) / 10), k / 10)) * sort(y)))
}
odds <- exp(predict(glm(male ~ X - 1, binomial)))[!male]
women <- svydesign(~1, weights = ~1, data = data.frame(X[!male, -1]))
totals <- setNames(colMeans(X[male, ]) * length(y), c("(Intercept)", names(women$variables)))
raked <- calibrate(women, reformulate(names(women$variables)), totals, calfun = "raking")
observed <- deciles(rep(1, length(y)))
found <- data.frame(logit = deciles(odds) - observed, raking = deciles(weights(raked)) - observed)
write.csv(found, "reweighting.csv", row.names = FALSE)
