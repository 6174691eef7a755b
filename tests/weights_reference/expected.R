# Writes the survey, its margins, and what R's survey package makes of each case in cases.yaml.
suppressMessages(library(survey))
set.seed(6)

homes <- 120
home <- rep(seq_len(homes), sample(1:3, homes, TRUE))
n <- length(home)
cluster <- (home - 1) %/% 10
d <- data.frame(
  id = seq_len(n), stratum = cluster %/% 2 + 1, psu = cluster + 1, home = home, N = 4 + 3 * (cluster %/% 2),
  w = round(rlnorm(homes, 3, 0.35), 1)[home], age = sample(1:3, n, TRUE), sex = sample(c("f", "m"), n, TRUE),
  rooms = sample(1:7, n, TRUE), calls = sample(1:4, n, TRUE)
)
d$y <- round(20 + 6 * d$age + 3 * d$rooms + 4 * d$calls + rnorm(12, 0, 4)[d$psu] + rnorm(n, 0, 8), 1)
d$r <- as.integer(runif(n) < plogis(-0.4 + 0.4 * d$age + 0.15 * d$rooms))
d$outcome <- ifelse(d$r == 1, "complete", sample(c("refused", "vacant", "away"), n, TRUE, c(0.5, 0.25, 0.25)))

plain <- svydesign(ids = ~psu, strata = ~stratum, weights = ~w, data = d)
finite <- svydesign(ids = ~psu, strata = ~stratum, weights = ~w, fpc = ~N, data = d)
households <- svydesign(ids = ~ psu + home, strata = ~stratum, weights = ~w, data = d)
unstratified <- svydesign(ids = ~psu, weights = ~w, data = d)
replicated <- function(design, type, ...) as.svrepdesign(design, type = type, mse = TRUE, compress = FALSE, ...)
jack <- replicated(plain, "JKn")
whole <- function(design) round(weights(design, "analysis"), 3)
given <- list(
  half = whole(replicated(plain, "BRR")), fay = whole(replicated(plain, "Fay", fay.rho = 0.3)),
  one = whole(replicated(unstratified, "JK1")), boot = whole(replicated(plain, "subbootstrap", replicates = 10))
)
for (name in names(given)) colnames(given[[name]]) <- paste0(name, seq_len(ncol(given[[name]])))
write.csv(cbind(d, do.call(cbind, given)), "survey.csv", row.names = FALSE, quote = FALSE)

size <- round(sum(d$w) * 1.05, -2)
cells <- expand.grid(age = 1:3, sex = c("f", "m"))
cells$Freq <- size * c(0.16, 0.18, 0.17, 0.15, 0.17, 0.17)
ages <- as.vector(tapply(cells$Freq, cells$age, sum))
sexes <- as.vector(tapply(cells$Freq, cells$sex, sum))
rooms <- round(1.05 * size * weighted.mean(d$rooms, d$w))
margins <- function(name, variable, level, total)
  write.csv(data.frame(variable, level, total), name, row.names = FALSE, quote = FALSE)
margins("margins.csv", c(rep("age", 3), "sex", "sex", "rooms"), c(1:3, "f", "m", ""), c(ages, sexes, rooms))
margins("crossed.csv", c(rep("age*sex", 6), "rooms"), c(paste0(cells$age, "*", cells$sex), ""), c(cells$Freq, rooms))
write.csv(setNames(cells, c("age", "sex", "total")), "totals.csv", row.names = FALSE, quote = FALSE)
model <- ~ factor(age) + sex + rooms
population <- c(size, ages[2:3], sexes[2], rooms)
met <- function(design, ...) calibrate(design, model, population, epsilon = 1e-12, maxit = 500, compress = FALSE, ...)

supplied <- function(name, type, ...) suppressWarnings(
  svrepdesign(data = d, weights = ~w, repweights = given[[name]], type = type, combined.weights = TRUE, mse = TRUE, ...))
# The jackknife, with `step` applied to the full sample's weights and to each replicate's.
each <- function(step) svrepdesign(
  data = d, weights = step(d$w), repweights = apply(weights(jack, "analysis"), 2, step), type = "JKn",
  scale = 1, rscales = jack$rscales, combined.weights = TRUE, mse = TRUE)
moved <- function(w, from, to, by) w * ifelse(from, 0, ifelse(to, 1 + ave(w * from, by, FUN = sum) / ave(w * to, by, FUN = sum), 1))
inverse <- function(family) function(w) {
  x <- model.matrix(model, d)
  fit <- glm.fit(x, d$r, w / mean(w), family = family, control = list(epsilon = 1e-14, maxit = 100))
  as.vector(w * d$r / family$linkinv(x %*% fit$coefficients))
}
# Raking with limits on the weight: bounds on the factor that are each unit's own.
limited <- function(x, totals, low, high) function(w) {
  as.vector(w * grake(x, w, cal.raking, bounds = list(lower = low / d$w, upper = high / d$w),
                      population = totals(w), epsilon = 1e-12, verbose = FALSE, maxit = 500))
}

designs <- list(
  poststratify = postStratify(jack, ~ age + sex, cells),
  linear = met(jack),
  linear_crossed = calibrate(jack, ~ 0 + interaction(age, sex) + rooms, c(cells$Freq, rooms), compress = FALSE),
  linear_bounded = met(jack, bounds = c(0.8, 1.38)),
  rake = met(jack, calfun = "raking"),
  rake_bounded = met(jack, calfun = "raking", bounds = c(0.8, 1.38)),
  logit = met(jack, calfun = "logit", bounds = c(0.6, 1.6)),
  same_within = met(jack, calfun = "raking", aggregate.index = ~home),
  trim = each(limited(matrix(1, n), sum, 13, 30)),
  trim_to_margins = each(limited(model.matrix(model, d), function(w) population, 13, 32)),
  propensity = each(inverse(quasibinomial())),
  propensity_linear = each(inverse(gaussian())),
  late_respondents = each(function(w) moved(w, d$r == 0, d$r == 1 & d$calls >= 3, d$sex)),
  status = each(function(w) {
    known <- moved(w, d$outcome == "away", d$outcome != "away", d$age)
    moved(known, d$outcome == "refused", d$r == 1, d$age) * d$r
  }),
  supplied_brr = supplied("half", "BRR"),
  supplied_fay = supplied("fay", "Fay", rho = 0.3),
  supplied_jk1 = supplied("one", "JK1", scale = 11 / 12),
  supplied_jk2 = supplied("one", "other", scale = 1, rscales = rep(1, 12)),
  supplied_sdr = supplied("fay", "successive-difference"),
  supplied_bootstrap = supplied("boot", "other", scale = 1 / 10, rscales = rep(1, 10)),
  supplied_coefficients = supplied("one", "JKn", scale = 1, rscales = (1:12) / 16),
  supplied_raked = met(supplied("fay", "Fay", rho = 0.3), calfun = "raking"),
  # Hadamard matrices differ, so these have only the total in common.
  brr = replicated(plain, "BRR"),
  fay = replicated(plain, "Fay", fay.rho = 0.3),
  brr_fpc = finite,
  jk2 = finite,
  sdr = finite,
  # These are held against the steps' own linearisation.
  taylor_poststratify = postStratify(plain, ~ age + sex, cells),
  taylor_linear = met(plain),
  taylor_rake = met(plain, calfun = "raking"),
  taylor_logit = met(plain, calfun = "logit", bounds = c(0.6, 1.6)),
  taylor_same_within = met(households, calfun = "raking", aggregate.stage = 2)
)
# The bounds must bind in the full sample, or they would test nothing.
stopifnot(min(weights(designs$linear, "sampling") / d$w) < 0.8, min(weights(designs$rake, "sampling") / d$w) < 0.8)
rows <- lapply(names(designs), function(case) {
  results <- list(total = svytotal(~y, designs[[case]]), mean = svymean(~y, designs[[case]]))
  if (case %in% c("brr", "fay", "brr_fpc", "jk2", "sdr") || startsWith(case, "taylor")) results$mean <- NULL
  data.frame(case, name = names(results), estimate = sapply(results, coef), se = sapply(results, SE))
})
write.csv(do.call(rbind, rows), "expected.csv", row.names = FALSE, quote = FALSE)
