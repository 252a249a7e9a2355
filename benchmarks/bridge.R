# Runs R's bridgesampling on draws that benchmarks/in_r.py has written.
# Usage: Rscript bridge.R job.json draws.bin results.json
suppressPackageStartupMessages({
  library(bridgesampling)
  library(coda)
})
paths <- commandArgs(trailingOnly = TRUE)
job <- jsonlite::fromJSON(paths[1])
shape <- job$shape # replicate, chain, draw, dimension
draws <- array(readBin(paths[2], "double", prod(shape)), rev(shape))
labels <- paste0("x", seq_len(shape[4]))
unbounded <- setNames(rep(Inf, shape[4]), labels)

log_density <- eval(parse(text = paste("function(x, data) {", job$density, "}")))
environment(log_density) <- list2env(job$data)
log_density <- compiler::cmpfun(log_density)
stopifnot(abs(log_density(draws[, 1, 1, 1]) - job$first_log_density) < 1e-6)

run <- function(replicate, method) {
  chains <- lapply(seq_len(shape[2]), function(chain) {
    mcmc(matrix(t(draws[, , chain, replicate]), ncol = shape[4], dimnames = list(NULL, labels)))
  })
  started <- proc.time()[["elapsed"]]
  fit <- tryCatch(suppressWarnings(bridge_sampler(
    mcmc.list(chains),
    log_posterior = log_density, data = NULL, lb = -unbounded, ub = unbounded,
    method = method, silent = TRUE
  )), error = function(failure) list(logml = NA))
  seconds <- proc.time()[["elapsed"]] - started
  # The package has no error estimate for a single warp3 run.
  error <- if (method == "normal") error_measures(fit)$cv else NA
  list(estimate = fit$logml, error = error, seconds = seconds)
}

set.seed(1)
results <- sapply(job$methods, simplify = FALSE, function(method) {
  lapply(seq_len(shape[1]), run, method)
})
jsonlite::write_json(results, paths[3], auto_unbox = TRUE, digits = NA, na = "null")
