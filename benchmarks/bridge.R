# Runs R's bridgesampling on draws that benchmarks/in_r.py has written.
# Usage: Rscript bridge.R job.json draws.bin result.json
suppressPackageStartupMessages({
  library(bridgesampling)
  library(coda)
})
paths <- commandArgs(trailingOnly = TRUE)
job <- jsonlite::fromJSON(paths[1])
shape <- job$shape # chain, draw, dimension
draws <- array(readBin(paths[2], "double", prod(shape)), rev(shape))
labels <- paste0("x", seq_len(shape[3]))
unbounded <- setNames(rep(Inf, shape[3]), labels)

log_density <- eval(parse(text = paste("function(x, data) {", job$density, "}")))
environment(log_density) <- list2env(job$data)
log_density <- compiler::cmpfun(log_density)
stopifnot(abs(log_density(draws[, 1, 1]) - job$first_log_density) < 1e-6)

chains <- lapply(seq_len(shape[1]), function(chain) {
  mcmc(matrix(t(draws[, , chain]), ncol = shape[3], dimnames = list(NULL, labels)))
})
processor_seconds <- function() sum(proc.time()[c("user.self", "sys.self")])

run <- function() {
  set.seed(job$seed)
  started <- processor_seconds()
  fit <- tryCatch(suppressWarnings(bridge_sampler(
    mcmc.list(chains),
    log_posterior = log_density, data = NULL, lb = -unbounded, ub = unbounded,
    method = job$method, silent = TRUE
  )), error = function(failure) list(logml = NA))
  seconds <- processor_seconds() - started
  # The package has no error estimate for a single warp3 run.
  error <- if (job$method == "normal" && !is.na(fit$logml)) error_measures(fit)$cv else NA
  list(estimate = fit$logml, error = error, seconds = seconds)
}

if (job$warm) invisible(run())
jsonlite::write_json(run(), paths[3], auto_unbox = TRUE, digits = NA, na = "null")
