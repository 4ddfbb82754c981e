# Restricted means by the survival package, on two of its trials: the Mayo Clinic's in primary
# biliary cholangitis (Therneau and Grambsch 2000), and one in colon cancer (Moertel et al. 1990).
# Times in months tie events with censorings. Run in this folder:
#     Rscript restricted_mean.R
suppressMessages(library(survival))
liver <- with(pbc[1:312, ], data.frame(trial = "pbc", days = time, dead = 1 * (status == 2),
                                       arm = 1 * (trt == 1), age = round(age, 2)))
bowel <- with(subset(colon, etype == 2 & rx != "Lev"),
              data.frame(trial = "colon", days = time, dead = status, arm = 1 * (rx != "Obs"), age))
write.csv(rbind(liver, bowel), "restricted_rows.csv", row.names = FALSE, quote = FALSE)

cells <- list()
curves <- list()
for (d in list(liver, bowel)) for (unit in c("years", "months")) {
  d$time <- if (unit == "years") d$days / 365.25 else ceiling(d$days / 30.4375)
  horizon <- (if (d$trial[1] == "pbc") 10 else 5) * (if (unit == "years") 1 else 12)
  by_arm <- survfit(Surv(time, dead) ~ arm, d)
  for (censoring in c("none", "arm")) for (terms in c("arm", "arm + age")) {
    curve <- if (censoring == "arm") by_arm else survfit(Surv(time, dead) ~ 1, d)
    d$pseudo <- as.vector(pseudo(curve, times = horizon, type = "rmst"))
    fit <- lm(as.formula(paste("pseudo ~", terms)), d)
    X <- model.matrix(fit)
    influences <- (X * resid(fit)) %*% solve(crossprod(X))
    se <- sqrt(colSums(influences^2) * nrow(d) / (nrow(d) - 1))
    cells[[length(cells) + 1]] <- data.frame(trial = d$trial[1], unit, horizon, censoring, terms,
                                             estimate = coef(fit), se)
  }
  means <- summary(by_arm, rmean = horizon)$table
  for (arm in 1:2) {
    own <- by_arm[arm]
    kept <- own$n.event > 0 & own$time <= horizon
    curves[[length(curves) + 1]] <- data.frame(trial = d$trial[1], unit, arm = arm - 1,
      time = own$time[kept], survival = own$surv[kept], mean = means[arm, "rmean"])
  }
}
write.csv(do.call(rbind, cells), "restricted_mean.csv", row.names = FALSE)
write.csv(do.call(rbind, curves), "restricted_curves.csv", row.names = FALSE)
