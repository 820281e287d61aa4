# Times one installed R package on one case, at its defaults. Usage: peers.R CASE TABLE [OUTPUT]
# With the case "export", writes the table of R's gcmr named TABLE to OUTPUT.
arguments <- commandArgs(trailingOnly = TRUE)
case <- arguments[1]
report <- function(name, values) cat("report", name, format(unname(values), digits = 10), "\n")

if (case == "export") {
  data(list = arguments[2], package = "gcmr")
  table <- get(arguments[2])
  write.csv(if (is.data.frame(table)) table else data.frame(rate = as.numeric(table)),
            arguments[3], row.names = FALSE)
  quit()
}

d <- read.csv(arguments[2])
package <- switch(case, lansing_negbin = "gcKrig", binary_series = , count_series = "gctsc",
                  gss1994 = "sbgcop", "gcmr")
suppressMessages(library(package, character.only = TRUE))
set.seed(1)

fit <- function() switch(case,
  polio = gcmr(cases ~ I(t / 1000) + cos(2 * pi * t / 12) + sin(2 * pi * t / 12) +
                 cos(2 * pi * t / 6) + sin(2 * pi * t / 6),
               data = d, marginal = negbin.marg, cormat = arma.cormat(2, 1)),
  epilepsy_ar1 = gcmr(counts ~ offset(log(time)) + visit * trt, data = d,
                      marginal = negbin.marg, cormat = cluster.cormat(id, "ar1")),
  malaria_area = gcmr(cbind(cases, size - cases) ~ netuse + I(green / 100) + phc + factor(area),
                      data = d, marginal = binomial.marg,
                      cormat = matern.cormat(as.matrix(dist(d[c("x", "y")])))),
  hur = gcmr(rate ~ trend | trend, data = d, marginal = beta.marg, cormat = arma.cormat(1, 3)),
  binary_panel = gcmr(y ~ x, data = d, marginal = binomial.marg,
                      cormat = cluster.cormat(id, "exchangeable")),
  lansing_negbin = mlegc(y = d$maple, x = d$hickory, locs = d[c("x", "y")],
                         marginal = negbin.gc(), corr = matern.gc(kappa = 0.5, nugget = TRUE)),
  binary_series = gctsc(y ~ x, data = d, marginal = binom.marg("logit", size = 1),
                        cormat = arma.cormat(1, 0), method = "GHK", family = "gaussian"),
  count_series = gctsc(y ~ x, data = d, marginal = poisson.marg("log"),
                       cormat = arma.cormat(1, 0), method = "GHK", family = "gaussian"),
  gss1994 = sbgcop.mcmc(as.matrix(d), nsamp = 2500, odens = 1, impute = FALSE,
                        plugin.marginal = rep(FALSE, ncol(d)), verb = FALSE)
)

# A quick case is timed by the median of five runs, as ours are.
seconds <- system.time(result <- fit())[["elapsed"]]
if (seconds < 3) seconds <- median(c(seconds, replicate(4, system.time(fit())[["elapsed"]])))
report("seconds", seconds)
if (package == "sbgcop") {
  report("draws", result$C.psamp)
} else {
  report("params", if (package == "gcKrig") result$MLE else coef(result))
}
