# Times one R package on the problem in a folder: see peers.py.
# Arguments: folder, package, task, m, draws. Writes the seconds, then one log value per row.
arguments <- commandArgs(trailingOnly = TRUE)
folder <- arguments[1]; package <- arguments[2]; task <- arguments[3]
m <- as.integer(arguments[4]); draws <- as.integer(arguments[5])

read_matrix <- function(name) {
  path <- file.path(folder, name)
  matrix(readBin(path, "double", file.size(path) / 8), ncol = m, byrow = TRUE)
}
x <- read_matrix("x"); sigma <- read_matrix("sigma")
zero <- rep(0, m); lower <- read_matrix("lower")
gradient <- grepl("grad", task)

mnorm_box <- function(marginal = NULL) {
  mnorm::pmnorm(lower, x, mean = zero, sigma = sigma, log = TRUE, n_sim = draws,
                method = if (m %in% 4:5) "Gassmann" else "default",
                grad_upper = gradient, grad_sigma = gradient,
                marginal = marginal, grad_marginal = !is.null(marginal))$prob
}
by_row <- function(f) vapply(seq_len(nrow(x)), function(i) f(lower[i, ], x[i, ]), 0)
mvtnorm_box <- function() {
  # Its exact rules for few components, and its batched simulator for many rows or a gradient.
  if (!gradient && (m <= 5 || nrow(x) == 1)) {
    algorithm <- if (m <= 3) mvtnorm::TVPACK(1e-12) else if (m <= 5) mvtnorm::Miwa() else
      mvtnorm::GenzBretz(maxpts = draws, abseps = 0)
    return(log(by_row(function(a, b) {
      mvtnorm::pmvnorm(a, b, sigma = sigma, algorithm = algorithm, keepAttr = FALSE)
    })))
  }
  root <- t(chol(sigma))
  root <- mvtnorm::ltMatrices(root[lower.tri(root, diag = TRUE)], diag = TRUE, byrow = FALSE)
  if (gradient) return(mvtnorm::slpmvnorm(t(lower), t(x), chol = root, M = draws, seed = 1)$logLik)
  mvtnorm::lpmvnorm(t(lower), t(x), chol = root, M = draws, seed = 1, logLik = FALSE,
                    tol = .Machine$double.xmin)
}
truncated_normal_box <- function() log(by_row(function(a, b) {
  TruncatedNormal::pmvnorm(zero, sigma, a, b, B = draws, check = FALSE)
}))
vecchia_box <- function() by_row(function(a, b) {
  VeccTMVN::pmvn(a, b, zero, sigma = sigma, reorder = 3, NLevel1 = 10, NLevel2 = draws / 10,
                 retlog = TRUE)
})
run <- switch(paste(package, sub(" grad", "", task)),
  "mnorm density" = function() {
    mnorm::dmnorm(x, zero, sigma, log = TRUE, grad_x = gradient, grad_sigma = gradient)$den
  },
  "mvnfast density" = function() mvnfast::dmvn(x, zero, sigma, log = TRUE),
  "mvtnorm density" = function() mvtnorm::dmvnorm(x, zero, sigma, log = TRUE),
  "mnorm box" = mnorm_box,
  "mnorm logistic" = function() mnorm_box(list(logistic = numeric(), logistic = numeric())),
  "mnorm student" = function() mnorm_box(list(student = 5, student = 5)),
  "mnorm pgn" = function() mnorm_box(list(PGN = c(0.5, -0.2), PGN = c(0.5, -0.2))),
  "mvtnorm box" = mvtnorm_box,
  "TruncatedNormal box" = truncated_normal_box,
  "VeccTMVN box" = vecchia_box,
  "pbivnorm box" = function() log(pbivnorm::pbivnorm(x[, 1], x[, 2], sigma[1, 2]))
)

invisible(loadNamespace(package)); set.seed(1)
times <- c()
while (length(times) < 3 || sum(times) < 0.4) {
  invisible(gc())
  start <- Sys.time()
  values <- run()
  times <- c(times, as.numeric(Sys.time() - start, units = "secs"))
  if (min(times) > 1 || length(times) == 10) break
}
writeBin(c(min(times), as.numeric(values)), file.path(folder, "result"))
