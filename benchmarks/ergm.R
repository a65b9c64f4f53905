# Fits one model with ergm, and prints its odds for each `nodematch` term. See ergm.py.
suppressMessages(library(ergm))
given <- commandArgs(trailingOnly = TRUE)
cells <- read.csv(file.path(given[1], "cells.csv"), colClasses = "character")
edges <- read.csv(file.path(given[1], "edges.csv"), colClasses = "character")
directed <- given[2] == "True"
graph <- network(edges, vertices = cells, directed = directed)
names <- colnames(cells)[-1]

blank <- names[sapply(names, function(name) any(cells[[name]] == "blank"))]
terms <- c(
  sprintf("nodematch('%s', levels = function(x) setdiff(x, 'blank'))", names),
  sprintf("nodematch('%s', diff = TRUE, levels = I('blank'))", blank)
)
factors <- if (directed) c("nodeifactor", "nodeofactor") else "nodefactor"
popularity <- switch(given[3],
  "none" = "edges",
  "nodefactor" = c("edges", outer(factors, names, sprintf, fmt = "%s('%s')")),
  "sociality" = c("edges", if (directed) c("sender", "receiver") else "sociality"),
  "degrees" = NULL
)
fit <- ergm(
  as.formula(paste("graph ~", paste(c(terms, popularity), collapse = " + "))),
  constraints = if (given[3] == "degrees") ~degrees else ~.,
  control = control.ergm(seed = 1), eval.loglik = FALSE
)
cat(exp(coef(fit)[seq_along(names)]), "\n")
