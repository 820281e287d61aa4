# Fits Gaussian models that are exactly ours. Usage: same_models.R CASE FOLDER
# Leaves the table in FOLDER/table.csv; the case "pagel" reads it from there, with tree.nwk.
arguments <- commandArgs(trailingOnly = TRUE)
case <- arguments[1]
path <- file.path(arguments[2], "table.csv")
suppressMessages(library(nlme))

if (case == "pagel") {
  d <- read.csv(path)
  tree <- ape::read.tree(file.path(arguments[2], "tree.nwk"))
  pagel <- ape::corPagel(0.5, tree, form = ~species)
  seconds <- system.time(fit <- gls(y ~ x, d, pagel, method = "ML"))[["elapsed"]]
  cat("report seconds", seconds, "\nreport llf", format(c(logLik(fit)), digits = 12), "\n")
  quit()
}

data(list = case, package = if (case == "egsingle") "mlmRev" else "nlme")
d <- as.data.frame(get(case))
write.csv(d, path, row.names = FALSE)
llf <- sapply(c(FALSE, TRUE), function(reml) logLik(if (case == "Ovary") {
  lme(follicles ~ sin(2 * pi * Time) + cos(2 * pi * Time), d,
    list(Mare = pdDiag(~ sin(2 * pi * Time))), corARMA(p = 1, q = 1),
    method = if (reml) "REML" else "ML"
  )
} else {
  lme4::lmer(as.formula(arguments[3]), d, reml, lme4::lmerControl("bobyqa"))
}))
cat("report llf", format(llf, digits = 12), "\n")
