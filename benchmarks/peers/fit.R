# One R package's process, with the arguments, input and answers of fit.py.
arguments <- commandArgs(trailingOnly = TRUE)
package <- arguments[1]
model <- as.formula(arguments[2])
family <- arguments[3]
n_nodes <- as.integer(arguments[4])
suppressMessages(library(package, character.only = TRUE))
options(warn = -1)

factors <- regmatches(arguments[2], gregexpr("\\| *\\K\\w+", arguments[2], perl = TRUE))[[1]]
glm_family <- if (family == "poisson") poisson else binomial
if (package == "fixest") {
  setFixest_nthreads(1)
  setFixest_notes(FALSE)
  model <- as.formula(sub("\\+ \\(1 \\| (\\w+)\\)", "| \\1", arguments[2]))
}

load_rows <- function(file) {
  classes <- sapply(read.csv(file, nrows = 100, stringsAsFactors = TRUE), class)
  rows <- read.csv(file, colClasses = classes)
  if (package != "ordinal") return(rows)
  transform(rows, y = ordered(y), g = factor(g))
}

fit <- function(rows) {
  if (package == "fixest") return(summary(feglm(model, rows, glm_family), vcov = "iid"))
  found <- switch(package,
    lme4 = if (family == "gaussian") lmer(model, rows) else glmer(model, rows, glm_family),
    glmmTMB = glmmTMB(model, rows, if (family == "negativebinomial") nbinom2 else glm_family),
    ordinal = clmm(model, rows, nAGQ = n_nodes)
  )
  try(vcov(found), silent = TRUE)
  found
}

numbers <- function(found) {
  if (package == "fixest") return(c(NaN, coef(found)))
  own <- if (package == "glmmTMB") function(x) x$cond else identity
  terms <- own(VarCorr(found))[factors]
  sd <- unlist(lapply(terms, function(v) sqrt(diag(v))))
  corr <- unlist(lapply(terms, function(v) cov2cor(v)[lower.tri(v)]))
  if (package == "ordinal") return(c(logLik(found), found$beta, sd, found$alpha))
  aux <- if (family %in% c("gaussian", "negativebinomial")) sigma(found)
  c(logLik(found), own(fixef(found)), sd, corr, aux)
}

answer <- function(...) {
  cat("\nANSWER", ..., "\n")
  flush(stdout())
}

invisible(fit(load_rows("warm.csv")))
rows <- load_rows("data.csv")
invisible(gc())
answer()
input <- file("stdin", "r")
while (length(readLines(input, 1))) {
  start <- Sys.time()
  found <- fit(rows)
  seconds <- as.numeric(Sys.time() - start, units = "secs")
  values <- sub("NA", "NaN", sprintf("%.15g", c(seconds, numbers(found))))
  rm(found)
  answer(format(packageVersion(package)), values)
}
