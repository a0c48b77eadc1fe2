# A Poisson lasso path at given strengths. It uses the loosest threshold of convergence, among the
# powers of ten, at which glmnet meets the optimality conditions as closely as is asked.
suppressMessages(library(glmnet))
arguments <- commandArgs(TRUE)
folder <- arguments[1]
folds <- as.integer(arguments[2])
repeats <- as.integer(arguments[3])
close <- as.numeric(arguments[4])
numbers <- function(name) readBin(file.path(folder, name), "double", 1e8)
y <- numbers("y")
x <- matrix(numbers("x"), length(y))
strengths <- numbers("strengths")
spreads <- sqrt(colMeans(scale(x, scale = FALSE)^2))

path <- function(threshold) glmnet(x, y, "poisson", lambda = strengths, thresh = threshold)
violation <- function(fit) {
  slopes <- crossprod(x, y - predict(fit, x, type = "response")) / length(y) / spreads
  coef <- as.matrix(fit$beta)
  bounds <- rep(strengths, each = ncol(x))
  max(ifelse(coef != 0, abs(slopes - bounds * sign(coef)), abs(slopes) - bounds)) / sqrt(mean(y))
}
for (threshold in 10^-(13:20)) if (violation(fit <- path(threshold)) <= close) break

job <- function(threshold) {
  if (!folds) return(path(threshold))
  cv.glmnet(x, y, family = "poisson", lambda = strengths, thresh = threshold, nfolds = folds)
}
seconds <- function(threshold) median(replicate(repeats, system.time(job(threshold))[["elapsed"]]))
writeBin(as.vector(as.matrix(coef(fit))), file.path(folder, "coef"))
cat(sprintf(
  '{"warm": %g, "by_default": %g, "threshold": %g, "violation": %g}\n',
  seconds(threshold), seconds(1e-7), threshold, violation(fit)
))
