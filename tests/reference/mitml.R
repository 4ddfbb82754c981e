# A joint test on five simulated imputations, by D1 in mitml 0.4.4. In this folder, it writes mitml.csv.
# The data come from a formula, which tests/results/test_pooled.py repeats.
library(mitml)
library(sandwich)

i <- 1:3000
fits <- lapply(1:5, function(m) {
  y <- sin(i^2) + (i %% 4 == 1) / 10 + (i %% 3 == 0) * 1.5 * sin(m * i^2 / 7)
  lm(y ~ factor(i %% 4))
})
qhat <- sapply(fits, coef)
rownames(qhat) <- c("a", "b", "c", "d")
uhat <- sapply(fits, function(fit) vcovHC(fit, "HC0") * 3000 / 2999, simplify = "array")
dimnames(uhat)[1:2] <- list(rownames(qhat), rownames(qhat))
found <- testConstraints(qhat = qhat, uhat = uhat, constraints = c("b", "c", "d"), method = "D1")$test
write.csv(data.frame(f = found[1], df1 = found[2], df2 = found[3], increase = found[5]), "mitml.csv", row.names = FALSE)
