# Times lme4 or glmmTMB at its defaults. Usage: mixed.R FUNCTION TABLE FORMULA FAMILY [ZERO]
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(if (arguments[1] == "glmmTMB") "glmmTMB" else "lme4", character.only = TRUE))
d <- read.csv(arguments[2])
for (name in intersect(c("id", "person", "item", "student", "lecturer"), names(d))) {
  d[[name]] <- factor(d[[name]])
}
formula <- as.formula(arguments[3])
family <- eval(parse(text = arguments[4]))
zero <- as.formula(if (length(arguments) > 4) arguments[5] else "~0")
seconds <- system.time(vcov(switch(arguments[1],
  lmer = lmer(formula, d, REML = FALSE),
  glmer = glmer(formula, d, family),
  glmmTMB = glmmTMB(formula, d, family, ziformula = zero)
)))[["elapsed"]]
cat("report seconds", seconds, "\n")
