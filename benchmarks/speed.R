# The skew-t study's seven methods in plain, vectorised R, timed for benchmarks/speed.py.
#
#   Rscript benchmarks/speed.R REPLICATES CORES
#
# It prints JSON: for each method and dimension, the wall-clock seconds a run and the mean estimate.

suppressPackageStartupMessages({
  library(MASS)
  library(parallel)
})

num_draws <- 10000
dof_grid <- c(1:10, 15, 20, 50)

# The log density at each row of x. Only the first coordinate is skewed.
log_skewt <- function(x, cell) {
  k <- cell$k
  nu <- cell$nu
  x <- matrix(x, ncol = k)
  squared <- rowSums(x^2)
  slant <- cell$delta * x[, 1] / sqrt(1 - cell$delta^2) * sqrt((nu + k) / (nu + squared))
  log(2) + lgamma((nu + k) / 2) - lgamma(nu / 2) - k / 2 * log(nu * pi) -
    (nu + k) / 2 * log1p(squared / nu) + pt(slant, nu + k, log.p = TRUE)
}

sample_skewt <- function(cell) {
  x <- matrix(rnorm(num_draws * cell$k), ncol = cell$k)
  x[, 1] <- cell$delta * abs(rnorm(num_draws)) + sqrt(1 - cell$delta^2) * x[, 1]
  x * sqrt(cell$nu / rchisq(num_draws, cell$nu))
}

log_det <- function(a) as.numeric(determinant(a)$modulus)

log_normal <- function(x, centre, covariance) {
  -(ncol(covariance) * log(2 * pi) + log_det(covariance) + mahalanobis(x, centre, covariance)) / 2
}

log_gaussian_copula <- function(scores, correlation) {
  scores <- matrix(scores, ncol = ncol(correlation))
  log_normal(scores, rep(0, ncol(scores)), correlation) - rowSums(dnorm(scores, log = TRUE))
}

fit_mode <- function(cell) {
  fit <- optim(rep(0, cell$k), function(x) -log_skewt(x, cell), method = "BFGS", hessian = TRUE)
  list(mode = fit$par, top = -fit$value, hessian = fit$hessian, covariance = solve(fit$hessian))
}

ranks_of <- function(x) apply(x, 2, rank, ties.method = "first")

score_correlation <- function(x) {
  scores <- qnorm((ranks_of(x) - 0.5) / nrow(x))
  cov.rob(scores, cor = TRUE, method = "mve")$cor
}

# log f less the kernel margins' log densities, all at the median.
at_median <- function(x, cell) {
  centre <- apply(x, 2, median)
  heights <- sapply(seq_along(centre), function(j) {
    density(x[, j], from = centre[j], to = centre[j], n = 1)$y
  })
  log_skewt(centre, cell) - sum(log(heights))
}

# One step of Meng and Wong's iteration, from the log ratios log f - log q on both sides.
bridge_step <- function(at_draws, at_proposals, start) {
  start + log(mean(plogis(at_proposals - start))) - log(mean(plogis(start - at_draws)))
}

methods <- list(
  L1 = function(cell) {
    fit <- fit_mode(cell)
    fit$top + (cell$k * log(2 * pi) - log_det(fit$hessian)) / 2
  },
  L2 = function(cell) {
    x <- sample_skewt(cell)
    covariance <- cov.rob(x, method = "mve")$cov
    log_skewt(apply(x, 2, median), cell) + (cell$k * log(2 * pi) + log_det(covariance)) / 2
  },
  CL1 = function(cell) {
    fit <- fit_mode(cell)
    halves <- sapply(seq_len(cell$k), function(j) {
      power <- 1 / (fit$hessian[j, j] * fit$covariance[j, j])
      slice <- function(t) {
        points <- matrix(fit$mode, length(t), cell$k, byrow = TRUE)
        points[, j] <- t
        exp(power * (log_skewt(points, cell) - fit$top))
      }
      c(integrate(slice, -Inf, fit$mode[j])$value, integrate(slice, fit$mode[j], Inf)$value)
    })
    scores <- qnorm(halves[1, ] / colSums(halves))
    fit$top + sum(log(colSums(halves))) - log_gaussian_copula(scores, cov2cor(fit$covariance))
  },
  CL2 = function(cell) {
    x <- sample_skewt(cell)
    at_median(x, cell) + log_det(score_correlation(x)) / 2
  },
  TC = function(cell) {
    x <- sample_skewt(cell)
    k <- cell$k
    ranks <- ranks_of(x)
    fits <- sapply(dof_grid, function(nu) {
      quantiles <- qt((seq_len(num_draws) - 0.5) / num_draws, nu)
      scores <- matrix(quantiles[ranks], ncol = k)
      correlation <- cov2cor(cov.trob(scores, center = FALSE, nu = nu)$cov)
      peak <- lgamma((nu + k) / 2) - lgamma(nu / 2) - (k * log(nu * pi) + log_det(correlation)) / 2
      joint <- peak - (nu + k) / 2 * log1p(mahalanobis(scores, FALSE, correlation) / nu)
      c(sum(joint) - k * sum(dt(quantiles, nu, log = TRUE)), peak - k * dt(0, nu, log = TRUE))
    })
    at_median(x, cell) - fits[2, which.max(fits[1, ])]
  },
  LB = function(cell) {
    x <- sample_skewt(cell)
    colnames(x) <- paste0("x", seq_len(cell$k))
    unbounded <- setNames(rep(Inf, cell$k), colnames(x))
    bridgesampling::bridge_sampler(
      x,
      log_posterior = function(x, data) log_skewt(x, data),
      data = cell, lb = -unbounded, ub = unbounded, silent = TRUE
    )$logml
  },
  CLB = function(cell) {
    x <- sample_skewt(cell)
    correlation <- score_correlation(x)
    scores <- mvrnorm(num_draws, rep(0, cell$k), correlation)
    points <- rbind(x, scores)
    proposed <- num_draws + seq_len(num_draws)
    all_scores <- points
    log_margins <- 0
    for (j in seq_len(cell$k)) {
      kernel <- density(x[, j], n = 4096)
      heights <- pmax(kernel$y, 1e-12)
      masses <- cumsum(heights) - heights / 2
      cdf <- masses / sum(heights)
      points[proposed, j] <- approx(cdf, kernel$x, pnorm(scores[, j]), rule = 2, ties = "ordered")$y
      all_scores[-proposed, j] <- qnorm(approx(kernel$x, cdf, x[, j])$y)
      log_margins <- log_margins + log(approx(kernel$x, heights, points[, j])$y)
    }
    ratios <- log_skewt(points, cell) - log_margins - log_gaussian_copula(all_scores, correlation)
    bridge_step(ratios[-proposed], ratios[proposed], at_median(x, cell) + log_det(correlation) / 2)
  }
)

arguments <- as.numeric(commandArgs(trailingOnly = TRUE))
replicates <- arguments[1]
cores <- arguments[2]
cells <- expand.grid(delta = c(0, 0.5, 0.99), nu = c(3, 10), k = c(2, 5, 10))
RNGkind("L'Ecuyer-CMRG")
set.seed(0)

report <- NULL
for (label in names(methods)) {
  method <- compiler::cmpfun(methods[[label]])
  # Loading packages and compiling to byte code stay out of the timing.
  for (warm_up in 1:2) method(as.list(cells[1, ]))
  # L1 and CL1 take milliseconds, and are repeated to be measurable.
  count <- if (label %in% c("L1", "CL1")) 50 else replicates
  for (k in unique(cells$k)) {
    jobs <- lapply(rep(which(cells$k == k), each = count), function(i) as.list(cells[i, ]))
    seconds <- system.time(estimates <- mclapply(jobs, method, mc.cores = cores))[["elapsed"]]
    report <- rbind(report, data.frame(
      method = label, dimension = k, seconds = seconds / length(jobs),
      mean = mean(vapply(estimates, identity, 0))
    ))
  }
}
cat(jsonlite::toJSON(report, digits = 6))
