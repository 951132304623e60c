# Runs softImpute's ALS a few sweeps at a time, for softimpute.py.
# After each batch it writes its answer, prints "seconds rank", and waits for a line to go on.
suppressMessages(library(softImpute))
options(warn = -1)
args <- commandArgs(trailingOnly = TRUE)
folder <- args[1]
lambda <- as.numeric(args[2])
rank_max <- as.integer(args[3])
first_rank <- as.integer(args[4])
sweeps <- as.integer(args[5])

path <- file.path(folder, "entries")
entries <- matrix(readBin(path, "double", file.size(path) / 8), ncol = 3)
x <- Incomplete(entries[, 1], entries[, 2], entries[, 3])
orders <- file("stdin", "r")
clock <- function() proc.time()[["elapsed"]]
go_on <- function(fit, count, final) {
  softImpute(x, rank_max, lambda, "als", thresh = 0, maxit = count, warm.start = fit,
             final.svd = final)
}

set.seed(0)
fit <- NULL
start <- clock()
if (first_rank > 0) fit <- softImpute(x, first_rank, lambda, "als", thresh = 1e-7, maxit = 1000)
spent <- clock() - start
repeat {
  start <- clock()
  fit <- go_on(fit, sweeps, FALSE)
  spent <- spent + clock() - start
  # A run that stopped here would end with the final SVD. One that goes on does not pay for it.
  start <- clock()
  answer <- go_on(fit, 1, TRUE)
  seconds <- spent + clock() - start
  writeBin(c(answer$u %*% diag(answer$d, length(answer$d)), answer$v), file.path(folder, "factors"))
  cat(seconds, length(answer$d), "\n")
  flush(stdout())
  if (length(readLines(orders, 1)) == 0) break
}
