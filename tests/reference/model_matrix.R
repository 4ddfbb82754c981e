# Writes R's own model matrices, for simulated rows and for new ones. Run in this folder:
#     Rscript model_matrix.R
library(splines)
set.seed(1)
rows <- function(n) data.frame(
  age = round(runif(n, 20, 90)), x = round(rlnorm(n), 3), k = sample(c(1, 2, 10), n, TRUE),
  ward = sample(c("A", "B", "C"), n, TRUE), icu = sample(0:1, n, TRUE)
)
fitted <- cbind(rows(40), y = round(rnorm(40), 3))
new <- data.frame(age = c(15, 50, 99), x = c(0.5, 1, 2), k = c(10, 2, 2), ward = "C", icu = 0:2 %% 2)
terms <- c(
  "factor(k)", "as.factor(k) * x", "as.numeric(factor(k))", "as.numeric(age > 50)",
  "relevel(factor(ward), ref = 'B')", "relevel(factor(k), ref = '10')", "relevel(factor(k), 2)",
  "factor(ward, levels = c('C', 'A', 'B'))", "factor(icu, labels = c('no', 'yes')):x",
  "ns(age)", "ns(age, 2)", "ns(age, df = 4)", "ns(age, df = 4, intercept = TRUE) - 1",
  "ns(age, knots = c(40, 60), Boundary.knots = c(30, 80))", "ns(log(x), df = 3)",
  "bs(x, df = 5)", "poly(age, 3)", "poly(age, 2, raw = TRUE)", "poly(x, 2, raw = T)", "scale(age)",
  "log(x, 2) + sqrt(x) + log1p(x) + abs(x - 1)", "log(x, base = 10)",
  "pmin(age, 65) + pmax(age, 40, 30 * x)", "ifelse(age > 65, 1, 0)", "ifelse(icu, 'in', 'out')",
  "cut(age, c(0, 50, Inf))", "cut(age, breaks = c(-Inf, 50, 70, Inf), right = FALSE)",
  "cut(x, 2)", "cut(age, c(15, 50, 99), include.lowest = TRUE, labels = c('young', 'old'))",
  "I(k == 2 & icu | age > 80)", "ward / x", "ward * factor(icu) - 1", "(age + x + icu)^2"
)
cells <- lapply(terms, function(term) {
  model <- lm(as.formula(paste("y ~", term)), fitted)
  later <- model.frame(delete.response(terms(model)), rbind(fitted[-6], new), xlev = model$xlevels)
  X <- if (grepl("cut(x", term, fixed = TRUE)) model.matrix(model) else
    model.matrix(delete.response(terms(model)), later)
  data.frame(term, rows = nrow(X), column = colnames(X), values = apply(signif(X, 13), 2, paste, collapse = " "))
})
write.csv(do.call(rbind, cells), "model_matrix.csv", row.names = FALSE)
write.csv(rbind(fitted, cbind(new, y = NA)), "model_matrix_rows.csv", row.names = FALSE)
