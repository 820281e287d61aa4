# Writes reports.json from trial.csv, a simulated trial with dropout. Run it in this folder.
suppressMessages({library(lmerTest); library(emmeans); library(nlme); library(glmmTMB); library(splines)})
set.seed(1)
d <- read.csv("trial.csv", stringsAsFactors = TRUE)
d <- transform(d, v = factor(visit), grade = factor(grade), centred = age - mean(age))
means <- function(grid, ...) {
  s <- as.data.frame(summary(grid, ...))
  at <- which(names(s) == "SE")
  list(estimate = s[[at - 1]], error = s$SE, df = pmin(s$df, 1e9), pvalue = s$p.value, upper = s$upper.CL)
}
tests <- function(a, columns) setNames(as.list(a[rownames(a) != "(Intercept)", columns]), c("statistic", "df", "df_denom")[seq_along(columns)])
mmrm <- gls(score ~ arm * v + age + site, d, corSymm(form = ~ visit | id), varIdent(form = ~ 1 | v))
slopes <- lmer(score ~ arm * visit + site + (visit | id), d)
plots <- lmer(score ~ arm * v + site * centred + (1 | id), d)
hurdle <- glmmTMB(events ~ arm * site + age, d, truncated_poisson, ziformula = ~arm)
ordinal <- MASS::polr(grade ~ arm * site + age, d, Hess = TRUE)
rates <- glm(events ~ arm * poly(age, 2) + site + offset(log(days)), poisson, d)
sums <- update(rates, contrasts = list(arm = contr.sum, site = contr.sum), . ~ arm * site + centred + offset(log(days)))
nested <- glm(events ~ site / arm + age, poisson, d)
found <- list(
  mmrm = means(contrast(emmeans(mmrm, ~ arm | v, mode = "satterthwaite"), "revpairwise", adjust = "none")),
  slopes_f = tests(anova(slopes, type = 2, ddf = "Kenward-Roger")[c(3, 4), ], c("F value", "NumDF", "DenDF")),
  slopes_trends = means(emtrends(slopes, ~arm, "visit", lmer.df = "kenward-roger")),
  plots_satterthwaite = tests(anova(plots, type = 3), c("F value", "NumDF", "DenDF")),
  plots_kenward_roger = tests(anova(plots, type = 3, ddf = "Kenward-Roger"), c("F value", "NumDF", "DenDF")),
  plots_dunnett = means(contrast(emmeans(plots, ~v, lmer.df = "satterthwaite"), "trt.vs.ctrl", adjust = "mvt"), infer = TRUE),
  hurdle_ratios = means(contrast(emmeans(hurdle, ~ arm | site), "revpairwise"), type = "response")[1:2],
  hurdle_terms = tests(car::Anova(hurdle), c("Chisq", "Df")),
  ordinal_latent = means(emmeans(ordinal, ~arm))[1:2],
  ordinal_probabilities = with(summary(ref_grid(ordinal, mode = "prob")), lapply(list(estimate = prob, error = SE), `[`, order(site, arm, grade))),
  ordinal_lr = tests(car::Anova(ordinal), c("LR Chisq", "Df")),
  rates_means = means(emmeans(rates, ~arm, at = list(age = c(45, 60)), offset = log(30)), type = "response")[1:2],
  rates_trends = means(contrast(emmeans(rates, ~ age | arm, at = list(age = mean(d$age) + c(-0.5, 0.5))), "consec", adjust = "none"))[1:2],
  rates_terms = tests(car::Anova(rates, test = "Wald"), c("Chisq", "Df")),
  sums_lr = tests(car::Anova(sums, type = 3), c("LR Chisq", "Df")),
  nested_terms = tests(car::Anova(nested, test = "Wald"), c("Chisq", "Df"))
)
lines <- sapply(found, function(each) jsonlite::toJSON(Filter(length, each), digits = I(7)))
writeLines(c("{", paste0(' "', names(found), '": ', lines, c(rep(",", length(lines) - 1), "")), "}"), "reports.json")
