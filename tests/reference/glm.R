# GLMs with a log link, on three public data sets. Run in this folder:
#     Rscript glm.R
# SUPPORT is in data/. Insurance is from MASS (Baxter, Coutts and Ross 1980), and the survey of
# California's schools from the survey package; the columns used are written beside this file.
suppressMessages({library(survey); library(sandwich)})
tight <- glm.control(epsilon = 1e-16, maxit = 200)
cells <- list()
keep <- function(case, fit, variance) {
  cells[[case]] <<- data.frame(case, estimate = coef(fit), se = sqrt(diag(variance)))
}
# The iterations end on the deviance, which is flat at the root. So they are run again from there.
polished <- function(fit) {
  for (i in 1:20) fit <- suppressWarnings(eval(`[[<-`(fit$call, "start", unname(coef(fit)))))
  fit
}
by_row <- function(fit) vcovHC(fit, "HC0") * nobs(fit) / (nobs(fit) - 1)
families <- list(poisson = quasipoisson(), gamma = Gamma("log"))

support <- subset(read.csv("../../data/support.csv"), cost > 0)
support$ward <- seq_len(nrow(support)) %% 50
claims <- with(subset(MASS::Insurance, Claims > 0), data.frame(
  claims = Claims, holders = Holders, district = paste0("d", District), age = as.integer(Age)
))
write.csv(claims, "glm_claims.csv", row.names = FALSE)
data(api)
schools <- apistrat[c("enroll", "ell", "meals", "stype", "pw", "dnum")]
write.csv(schools, "glm_schools.csv", row.names = FALSE)
schools <- read.csv("glm_schools.csv")
design <- svydesign(~dnum, strata = ~stype, weights = ~pw, data = schools, nest = TRUE)
fold <- seq_len(nrow(schools)) %% 10

for (name in names(families)) {
  family <- families[[name]]
  fit <- polished(glm(cost ~ age + comorbidities + sex, family, support, control = tight))
  keep(paste("costs", name), fit, by_row(fit))
  keep(paste("clustered costs", name), fit, vcovCL(fit, ~ward, type = "HC0", cadjust = TRUE))
  fit <- polished(glm(claims ~ district + age + offset(log(holders)), family, claims, control = tight))
  keep(paste("claims", name), fit, by_row(fit))
  fit <- polished(svyglm(enroll ~ ell + meals, design, family = family, control = tight))
  keep(paste("schools", name), fit, vcov(fit))
  each <- sapply(0:9, function(r) coef(glm(
    enroll ~ ell + meals, family, schools, pw * (fold != r), start = coef(fit), control = tight
  )))
  keep(paste("replicates", name), fit, 0.9 * tcrossprod(each - rowMeans(each)))
}
fit <- lm(claims ~ district + age + offset(log(holders)), claims)
keep("claims gaussian", fit, by_row(fit))
write.csv(do.call(rbind, cells), "glm.csv", row.names = FALSE)
