# R's glmnet, timed here so that nothing of the bridge from Python counts.

suppressMessages(library(glmnet))
glmnet.control(fdev = 0, devmax = 1)  # follow a path to its end

as_sparse <- function(values, rows, starts, shape) {
  new("dgCMatrix", x = values, i = rows, p = starts, Dim = shape)
}

prepare <- function(name, x, y, lambda, alpha, grouped, ...) {
  fit <- match.fun(name)
  y <- factor(y)
  family <- if (nlevels(y) > 2) "multinomial" else "binomial"
  type <- if (grouped) "grouped" else "ungrouped"
  function() {
    began <- Sys.time()
    value <- suppressWarnings(fit(
      x, y, family = family, alpha = alpha, lambda = lambda, type.multinomial = type,
      standardize = FALSE, ...
    ))
    list(as.numeric(Sys.time() - began, units = "secs"), value)
  }
}

# A column for each lambda, with the weights of one class after another, and the intercepts.
unpack <- function(fit) {
  beta <- if (is.list(fit$beta)) do.call(rbind, fit$beta) else fit$beta
  beta <- as(as(beta, "CsparseMatrix"), "generalMatrix")
  list(beta@x, beta@i, beta@p, beta@Dim, as.vector(fit$a0))
}

# The fit to all rows, the place of the chosen lambda, and every row's held-out scores there.
choice <- function(cv) {
  best <- match(cv$lambda.min, cv$lambda)
  scores <- cv$fit.preval
  list(cv$glmnet.fit, best, as.vector(if (is.matrix(scores)) scores[, best] else scores[, , best]))
}
