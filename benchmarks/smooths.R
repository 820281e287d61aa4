# Fits two smooths with AR(1) errors by mgcv's gamm, given the dispersion that gcmr estimates.
# Usage: smooths.R TABLE PERIOD. The table has a series for each value of its column `run`.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(mgcv))
period <- as.numeric(arguments[2])
for (d in split(read.csv(arguments[1]), ~run)) {
  seconds <- system.time(found <- try(silent = TRUE, suppressMessages(gamm(
    y ~ s(t, bs = "cr") + s(day, bs = "cc"), data = d, family = negbin(2), verbosePQL = FALSE,
    correlation = corAR1(form = ~t), knots = list(day = seq(0, period, length.out = 10))
  ))))[["elapsed"]]
  covered <- c(NA, NA)
  if (!inherits(found, "try-error")) {
    at <- predict(found$gam, se.fit = TRUE)
    each <- predict(found$gam, se.fit = TRUE, type = "terms")
    covered <- c(
      mean(abs(at$fit - d$truth) < qnorm(0.975) * at$se.fit),
      mean(abs(each$fit - cbind(d$of_t, d$of_day)) < qnorm(0.975) * each$se.fit)
    )
  }
  cat("report", d$run[1], seconds, covered, "\n")
}
