# The estimates of models.yaml on each design of statistics.designs.yaml, by R's survey package. make.py runs it.
# All are one function of the weights. Replicates call it again, and linearisation differentiates it numerically.
suppressMessages(library(survey))
options(survey.replicates.mse = TRUE)
d <- transform(read.csv("complete.csv"), age = factor(age), sex = factor(sex), owns = as.numeric(tenure == "own"))

# A model's coefficients, and its margins at some values of one predictor.
model <- function(formula, family, w, variable, values, kept = TRUE) {
  own <- d[kept, ]; w <- w[kept]; x <- model.matrix(formula, own)
  beta <- coef(suppressWarnings(glm.fit(x, own[[all.vars(formula)[1]]], w / mean(w), family = family, control = list(epsilon = 1e-15, maxit = 50))))
  names(beta) <- gsub("(age|sex)", "\\1: ", gsub(":", " * ", colnames(x)))
  margins <- sapply(values, function(value) {
    own[[variable]][] <- value
    weighted.mean(family$linkinv(model.matrix(formula, own) %*% beta), w)
  })
  list(beta = beta, margins = setNames(margins, values))
}
named <- function(name, values, labels = names(values)) setNames(as.vector(values), paste(name, labels, sep = "|"))

everything <- function(w) {
  linear <- model(rent ~ income * rooms * sex, gaussian(), w, "sex", c("f", "m"))
  logistic <- model(owns ~ income + age + sex + income:sex + age:sex, quasibinomial(), w, "age", c("1", "2", "3"))
  names(logistic$beta)[6] <- "sex: m * income"
  poisson <- lapply(c(f = "f", m = "m"), function(s) {
    own <- model(rooms ~ rent * income, quasipoisson(), w, "rent", c(40, 62.5), d$sex == s)
    c(named("poisson", own$beta, paste(s, names(own$beta))), named("poisson_rent", own$margins, paste(s, names(own$margins))))
  })
  risk <- logistic$margins; gap <- risk[-1] - risk[1]
  cells <- tapply(w * d$income, d[c("age", "sex")], sum) / tapply(w, d[c("age", "sex")], sum)
  ratio <- cells[, "f"] / cells[, "m"]
  c(named("linear", linear$beta), named("linear_sex", linear$margins), named("logistic", logistic$beta),
    named("logistic_age", risk), poisson$f, poisson$m,
    named("risk_gap", gap, paste(2:3, "- 1")), named("risk_ratio", risk[-1] / risk[1], paste(2:3, "/ 1")),
    named("gap_ratio", gap[2] / gap[1], "(3 - 1) / (2 - 1)"), named("by_sex", ratio, paste(1:3, "f / m")),
    named("to_all", cells / weighted.mean(d$income, w), outer(1:3, c("f", "m"), paste)),
    named("ratio_gap", ratio[-1] - ratio[1], paste(2:3, "- 1 f / m")), named("ratio_ratio", ratio[-1] / ratio[1], paste(2:3, "/ 1 f / m")))
}

covariance <- function(design) {
  if (inherits(design, "svyrep.design")) return(vcov(withReplicates(design, function(w, data) everything(w))))
  w <- weights(design); step <- diag(w * 1e-3)
  vcov(svytotal(t(sapply(seq_along(w), function(i) (everything(w + step[i, ]) - everything(w - step[i, ])) / (2 * step[i, i]))), design))
}

compute <- function(design_name, variance, design) {
  estimate <- everything(weights(design, "sampling")); v <- covariance(design); keys <- names(estimate)
  rows <- function(name) which(startsWith(keys, paste0(name, "|")))
  # Wald's statistic over its number of rows. Ratios are tested on the scale of logarithms.
  wald <- function(key, at, contrasts = diag(length(at)), logarithms = FALSE) {
    slopes <- contrasts %*% diag(if (logarithms) 1 / estimate[at] else rep(1, length(at)), length(at))
    b <- contrasts %*% (if (logarithms) log(estimate[at]) else estimate[at])
    data.frame(key, estimate = c(t(b) %*% solve(slopes %*% v[at, at] %*% t(slopes), b)) / nrow(contrasts), se = NA)
  }
  cbind(design = design_name, variance, rbind(
    data.frame(key = keys, estimate, se = sqrt(diag(v))),
    wald("crossed|", rows("logistic")[7:8]), wald("main|", rows("logistic")[5]),
    wald("equal_risks|", rows("logistic_age"), cbind(-1, diag(2))),
    wald("no_risk|2 / 1", rows("risk_ratio")[1], logarithms = TRUE),
    wald("equal_ratios|f / m", rows("by_sex"), cbind(-1, diag(2)), TRUE)))
}

margins <- read.csv("margins.csv")
totals <- with(margins, c(sum(total[variable == "sex"]), total[variable == "age"][-1], total[level == "m"]))
calibrated <- function(design, ...) calibrate(design, ~age + sex, totals, ...)
jackknife <- function(design) as.svrepdesign(design, "JKn", compress = FALSE)
stratified <- svydesign(~1, strata = ~stratum, weights = ~w, fpc = ~population, data = d)
clustered <- svydesign(~psu, strata = ~stratum, weights = ~w, nest = TRUE, data = d)
write.csv(rbind(
  compute("stratified", "taylor", stratified),
  compute("clustered", "replicates", jackknife(clustered)),
  compute("calibrated", "replicates", calibrated(jackknife(clustered), compress = FALSE)),
  compute("calibrated", "taylor", calibrated(clustered)),
  compute("supplied", "replicates", svrepdesign(data = d, weights = ~w, repweights = "rep[0-9]+", type = "Fay", rho = 0.5))
), "models.expected.csv", row.names = FALSE, na = "")
