# Times mvtnorm's pmvt or qmvnorm on the rows in a folder: see student.py.
# Arguments: folder, task, m, df. Writes the seconds, then one value per row.
arguments <- commandArgs(trailingOnly = TRUE)
folder <- arguments[1]; task <- arguments[2]
m <- as.integer(arguments[3]); df <- as.integer(arguments[4])
suppressMessages(library(mvtnorm))

read_doubles <- function(name) {
  path <- file.path(folder, name)
  readBin(path, "double", file.size(path) / 8)
}
x <- read_doubles("x"); corr <- matrix(read_doubles("sigma"), m)

# TVPACK is deterministic, and takes at most three components.
algorithm <- if (m <= 3) TVPACK(1e-9) else GenzBretz()
run <- switch(task,
  pmvt = function() {
    rows <- matrix(x, ncol = m, byrow = TRUE)
    log(apply(rows, 1, function(upper) {
      pmvt(rep(-Inf, m), upper, df = df, corr = corr, algorithm = algorithm)[1]
    }))
  },
  qmvnorm = function() {
    sapply(x, function(p) qmvnorm(p, corr = corr, algorithm = algorithm)$quantile)
  }
)

set.seed(1)
times <- c()
for (k in 1:3) {
  start <- Sys.time()
  values <- run()
  times <- c(times, as.numeric(Sys.time() - start, units = "secs"))
}
writeBin(c(min(times), as.numeric(values)), file.path(folder, "result"))
