# Regenerates links.json: Rscript tests/references/make_links.R
# Needs glmmTMB, MASS, pscl, sandwich, statmod and jsonlite.
suppressMessages(for (name in c("glmmTMB", "MASS", "sandwich", "statmod", "jsonlite"))
  library(name, character.only = TRUE))
data("bioChemists", package = "pscl")
data("Insurance", package = "MASS")
sources <- list(bioChemists = "pscl", Insurance = "MASS", birthwt = "MASS", Cars93 = "MASS",
                bacteria = "MASS")

cases <- list()
record <- function(id, data, arguments, ...) {
  cases[[length(cases) + 1]] <<- list(
    id = id, data = c(sources[[data]], data), arguments = arguments, ...)
}
errors <- function(covariance) I(unname(sqrt(diag(covariance))))

# glm's errors rest on the expected information, so they equal ours only under a canonical link.
from_glm <- function(id, data, formula, theirs, arguments, start = NULL) {
  frame <- get(data)
  frame$.w <- if (is.null(arguments$prior_weights)) 1 else frame[[arguments$prior_weights]]
  fit <- glm(as.formula(formula), theirs, frame, weights = .w, start = start,
             epsilon = 1e-15, maxit = 500)
  record(id, data, c(list(formula = formula), arguments), coef = I(unname(coef(fit))),
         glm_se = errors(vcov(fit)), glm_dispersion = summary(fit)$dispersion,
         glm_robust_se = errors(sandwich(fit)), deviance = deviance(fit),
         mean = unname(fitted(fit)[1:5]))
}
price <- "Price ~ Horsepower + EngineSize"
weighted <- function(family, link) list(family = family, link = link, prior_weights = "Passengers")
for (link in c("identity", "log", "inverse"))
  from_glm(paste0("gaussian-", link), "Cars93", price, gaussian(link), weighted("gaussian", link))
for (link in c("log", "inverse", "identity"))
  from_glm(paste0("gamma-", link), "Cars93", price, Gamma(link), weighted("gamma", link))
from_glm("inverse_gaussian-log", "Cars93", price, inverse.gaussian("log"),
         weighted("inverse_gaussian", "log"))
from_glm("inverse_gaussian-1/mu^2", "Cars93", "Price ~ log(Horsepower)", inverse.gaussian(),
         weighted("inverse_gaussian", "1/mu^2"), c(0.02, -0.003))
from_glm("tweedie-log", "Insurance", "I(Claims / Holders) ~ factor(District)", statmod::tweedie(1.5, 0),
         list(family = "tweedie1.5", prior_weights = "Holders"))
for (link in c("identity", "sqrt"))
  from_glm(paste0("poisson-", link), "bioChemists", "art ~ fem + ment", poisson(link),
           list(link = link), c(1, 0, 0))
for (link in c("probit", "cloglog", "log", "identity"))
  from_glm(paste0("binomial-", link), "birthwt", "low ~ smoke + ui + ht", binomial(link),
           list(family = "binomial", link = link),
           c(binomial(link)$linkfun(0.3), 0, 0, 0))

# glmmTMB maximizes the same likelihood, and takes the observed information.
from_tmb <- function(id, data, arguments, fit) {
  record(id, data, arguments, loglik = as.numeric(logLik(fit)), coef = I(unname(fixef(fit)$cond)),
         se = errors(vcov(fit)$cond))
}
Cars93$w <- Cars93$Passengers
from_tmb("weighted-gamma", "Cars93",
         list(formula = "Price ~ log(Horsepower)", family = "gamma", prior_weights = "Passengers"),
         glmmTMB(Price ~ log(Horsepower), Cars93, Gamma("log"), dispformula = ~ offset(log(w))))
from_tmb("weighted-tweedie", "Insurance",
         list(formula = "I(Claims / Holders) ~ factor(District)", family = "tweedie",
              prior_weights = "Holders"),
         glmmTMB(Claims / Holders ~ District, Insurance, glmmTMB::tweedie(),
                 dispformula = ~ offset(-log(Holders))))
from_tmb("inflated-sqrt", "bioChemists", list(formula = "art ~ fem + ment | ment", link = "sqrt"),
         glmmTMB(art ~ fem + ment, bioChemists, poisson("sqrt"), ziformula = ~ ment,
                 start = list(beta = c(1.4, 0, 0))))
from_tmb("hurdle-identity", "bioChemists",
         list(formula = "art ~ fem + ment", hurdle = "~ ment", link = "identity"),
         glmmTMB(art ~ fem + ment, bioChemists, truncated_poisson("identity"), ziformula = ~ ment,
                 start = list(beta = c(2, 0, 0))))
from_tmb("mixed-probit", "bacteria",
         list(formula = "I(y == 'y') ~ week + (1 | ID)", family = "binomial", link = "probit",
              quadrature = 1),
         glmmTMB(y == "y" ~ week + (1 | ID), bacteria, binomial("probit")))

script <- sub("--file=", "", grep("--file=", commandArgs(), value = TRUE))
versions <- sapply(c("base", "glmmTMB", "statmod", "sandwich"),
                   function(name) as.character(packageVersion(name)), simplify = FALSE)
write_json(list(versions = versions, cases = cases), file.path(dirname(script), "links.json"),
           auto_unbox = TRUE, digits = I(10))
