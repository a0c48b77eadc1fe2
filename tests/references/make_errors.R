# Regenerates errors.json: Rscript tests/references/make_errors.R
# Needs survey, sandwich, pscl and jsonlite. `designed` in tests/designs.py makes the same columns.
suppressMessages({library(survey); library(sandwich); library(pscl); library(jsonlite)})
data(bioChemists, package = "pscl")
k <- seq_len(nrow(bioChemists)) - 1
d <- transform(bioChemists, stratum = k %% 7, psu = (k %/% 7) %% (2 + k %% 7 %% 3), w = 20 + k %% 11 * 9,
               a = k %% 41, b = (k * 7) %/% 190, t = (k * 37) %% 915, amount = art + phd)
d <- transform(d, N = 6 + 2 * stratum, alone = ifelse(stratum == 3, 0, psu), few = k %% 9)
f <- art ~ fem + kid5 + ment
tight <- glm.control(1e-14, 100)
numbers <- function(fit, v = vcov(fit)) list(coef = unname(coef(fit)), se = unname(sqrt(diag(v))))
by_design <- function(design) {
  fit <- svyglm(f, design, family = quasipoisson, control = tight)
  c(numbers(fit), df = degf(design), list(p = unname(coef(summary(fit, df.resid = degf(design)))[, 4])))
}
plan <- function(...) svydesign(weights = ~w, data = d, nest = TRUE, ...)
full <- plan(ids = ~psu, strata = ~stratum)
survey <- list(weights = by_design(plan(ids = ~1)), strata = by_design(plan(ids = ~1, strata = ~stratum)),
               full = by_design(full), population = by_design(plan(ids = ~psu, strata = ~stratum, fpc = ~N)),
               domain = by_design(subset(full, phd > 2 & !(stratum == 2 & psu == 1))))
for (rule in c("remove", "adjust", "average")) {
  options(survey.lonely.psu = rule)
  survey[[rule]] <- by_design(plan(ids = ~alone, strata = ~stratum))
}
halves <- sapply(1:12, function(r) d$w * ifelse((k %% 41 * r + k %% 41 %/% r) %% 5 < 2.5, 1.7, 0.3))
replicated <- function(...) by_design(suppressWarnings(svrepdesign(data = d, weights = ~w, repweights = halves, ...)))
survey$bootstrap <- replicated(type = "bootstrap")
survey$brr <- replicated(type = "Fay", rho = 0.3, mse = TRUE)
survey$jackknife <- replicated(type = "JK1", scale = 11 / 12)
survey$sdr <- replicated(type = "successive-difference", mse = TRUE)
survey$other <- replicated(type = "other", scale = 1, rscales = 1:12 / 50)
fit <- svyglm(f, full, family = poisson, control = tight)
wald <- regTermTest(fit, ~ kid5 + ment, df = degf(full))
ratio <- regTermTest(fit, ~ fem + kid5, df = degf(full), method = "LRT", lrt.approximation = "satterthwaite")
tests <- list(wald = c(wald$Ftest, wald$p), ratio = c(ratio$chisq, ratio$p))

# The survey package's variance of the totals of the inflated model's influences.
zip <- suppressWarnings(zeroinfl(art ~ fem + ment | ment, d, weights = w / mean(w), reltol = 1e-15))
survey$inflated <- numbers(zip, vcov(svytotal(estfun(zip) %*% vcov(zip) / d$w, full)))

fit <- glm(f, poisson, d, control = tight)
line <- lm(amount ~ fem + kid5 + ment, d)
errors <- list()
for (type in c("HC1", "HC2", "HC3")) {
  errors[[tolower(type)]] <- numbers(fit, vcovHC(fit, type))
  errors[[paste("gaussian", tolower(type))]] <- numbers(line, vcovHC(line, type))
}
errors$two_way <- numbers(fit, vcovCL(fit, ~ a + b, type = "HC0"))
errors$newey_west <- numbers(fit, NeweyWest(fit, 5, order.by = d$t, prewhite = FALSE))
errors$shared_times <- numbers(fit, vcovPL(fit, ~ few, order.by = k %/% 9, lag = 3, adjust = FALSE))
gaps <- sapply(0:8, function(g) coef(glm(f, poisson, d[d$few != g, ], control = tight)) - coef(fit))
errors$jackknife <- numbers(fit, 8 / 9 * tcrossprod(gaps))
quasi <- glm(f, quasipoisson, d, control = tight)
errors$quasi <- c(numbers(quasi), list(p = unname(coef(summary(quasi))[, 4])))
errors$gamma <- numbers(glm(amount ~ fem + kid5 + ment, Gamma("log"), d, control = tight))
tests$quasi <- anova(update(quasi, ~ ment), quasi, test = "F")[2, "Pr(>F)"]

script <- sub("--file=", "", grep("--file=", commandArgs(), value = TRUE))
versions <- sapply(c("survey", "sandwich"), function(name) as.character(packageVersion(name)), simplify = FALSE)
write_json(list(versions = versions, survey = survey, errors = errors, tests = tests),
           file.path(dirname(script), "errors.json"), auto_unbox = TRUE, digits = I(10))
