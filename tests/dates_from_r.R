# test_dates_from_r.py runs this. Expected values come from R's lm.

source(file.path(reticulate::import("cce")$`__path__`, "cce.R"))
same <- function(a, b) stopifnot(isTRUE(all.equal(unname(a), unname(b))))
fitted_to <- function(formula, data) cce$cce(formula, data, 1, backend = "projection")
last <- function(table) tail(as_r(table)$estimate, 1)
set.seed(1)

# Clocks go forward on the first night and back on the second. A time with no zone is the session's.
Sys.setenv(TZ = "Europe/London")
nights <- list(
  c("2021-03-27 12:00", "Europe/Rome"), c("2021-10-30 12:00", "Europe/Rome"),
  c("2021-11-06 12:00", "America/New_York"), c("2021-10-30 12:00", ""), c("2021-10-30 12:00", "UTC")
)
for (night in nights) {
  d <- data.frame(x = rnorm(48), y = rnorm(48), time = as.POSIXct(night[1], night[2]) + 3600 * 0:47)
  fit <- fitted_to(y ~ lag(x, time = time), d[sample(48), ])
  same(last(fit$average()), coef(lm(d$y[-1] ~ d$x[-48]))[2])
  stopifnot(grepl("by one hour", reticulate::py_str(fit)))
  hours <- as.integer(format(d$time, "%H")) # They are still those of the local clock.
  same(last(fitted_to("y ~ I(time.dt.hour)", d)$average()), coef(lm(d$y ~ hours))[2])
}

# One date or time in a scenario, however the column was stored.
days <- as.Date("2021-06-01") + 0:2
rome <- as.POSIXct("2021-10-31 00:30", "UTC") + 3600 * 0:2 # The first two both read 02:30 in Rome.
attr(rome, "tzone") <- "Europe/Rome"
utc <- as.POSIXct("2021-06-01", "UTC") + 86400 * 0:2
cases <- list(
  list(days, days), list(factor(days), days), list(rome, rome), list(utc, utc), list(utc, days),
  list(rome, structure(rome, tzone = "UTC"))
)
for (case in cases) {
  d <- data.frame(y = rnorm(90), when = rep(case[[1]], 30))
  means <- tapply(d$y, rep(1:3, 30), mean)
  fit <- fitted_to(y ~ factor(when), d)
  scenarios <- fit$population(list(when = case[[2]][2]), list(when = case[[2]][1]))
  same(last(scenarios$tidy()), means[[2]] - means[[1]])
  same(as_r(fit$predict(list(when = case[[2]][3])))[[1]], means[[3]])
}
