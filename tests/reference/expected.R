# The estimates of each spec in this folder, by R's survey package. make.py runs it.
suppressMessages(library(survey))
options(digits = 15)
scratch <- commandArgs(TRUE)[1]

rows <- function(name, fit, by = "", level = "") {
  data.frame(name, by, level, estimate = as.numeric(coef(fit)), se = as.numeric(unlist(SE(fit))))
}
save_as <- function(name, ...) write.csv(rbind(...), paste0(name, ".expected.csv"), row.names = FALSE)

raked <- function(design, file) {
  margins <- read.csv(file, colClasses = c(level = "character"))
  names <- unique(margins$variable)
  totals <- lapply(names, function(v) setNames(margins[margins$variable == v, -1], c(v, "Freq")))
  rake(design, lapply(names, reformulate), totals, compress = FALSE, control = list(maxit = 500, epsilon = 1e-13))
}

# Fuller and Kim's equation 7: a gap counts as the weighted mean of its cell's respondents.
fefi <- function(y, cell, w) {
  known <- !is.na(y)
  ifelse(known, y, ave(ifelse(known, w * y, 0), cell, FUN = sum) / ave(w * known, cell, FUN = sum))
}
by_domain <- function(name, design, domain, statistic, level = "") {
  do.call(rbind, lapply(sort(unique(domain)), function(value) {
    rows(name, withReplicates(design, function(w, data) statistic(w, data, w * (domain == value))), value, level)
  }))
}

# clustered
sample <- read.csv("survey.csv", na.strings = "")
base <- as.svrepdesign(svydesign(~psu, strata = ~stratum, weights = ~w, nest = TRUE, data = sample), "JKn", mse = TRUE)
class <- paste(sample$age, sample$sex)
kept <- sample$responded == 1
adjusted <- apply(cbind(sample$w, weights(base, "analysis")), 2, function(w) {
  (w * ave(w, class, FUN = sum) / ave(w * kept, class, FUN = sum))[kept]
})
d <- sample[kept, ]
design <- svrepdesign(data = d, weights = adjusted[, 1], repweights = adjusted[, -1], type = "JKn",
                      scale = base$scale, rscales = base$rscales, mse = TRUE)
design <- raked(design, "margins.csv")
income <- function(w) fefi(d$income, paste(d$age, d$sex), w)
rent <- function(w) fefi(d$rent, d$sex, w)
everyone <- rep("", nrow(d))
save_as("clustered",
  by_domain("income", design, everyone, function(w, data, v) weighted.mean(income(w), v)),
  by_domain("income_by_rooms", design, d$rooms, function(w, data, v) weighted.mean(income(w), v)),
  by_domain("rent_total", design, everyone, function(w, data, v) sum(v * rent(w) * (d$rooms >= 3))),
  by_domain("rent_share", design, d$sex, function(w, data, v) sum(v * rent(w)) / sum(v * income(w))),
  do.call(rbind, lapply(c("other", "own", "rent"), function(level) {
    by_domain("tenure", design, d$sex, function(w, data, v) weighted.mean(fefi(d$tenure == level, d$age, w), v), level)
  })))

# elements
d <- read.csv("elements.csv")
# With mse = TRUE, svytotal leaves a certainty stratum out of the replicates but not out of their centre.
# The total is therefore by linearisation, which for a total is the same as the jackknife.
linear <- svydesign(~1, strata = ~stratum, weights = ~w, fpc = ~population, data = d)
design <- as.svrepdesign(linear, "JKn", mse = TRUE)
tenures <- c("other", "own", "rent")
save_as("elements",
  rows("income", svymean(~income, design)),
  rows("income_by_sex", svyby(~income, ~sex, design, svymean), c("f", "m")),
  rows("rent_total", svytotal(~rent, linear)),
  rows("rent_share", svyratio(~rent, ~income, design)),
  rows("tenure", svymean(~tenure, design), level = tenures))
df <- nrow(d) - 4
design$degf <- df
interval <- function(name, level, ends, deff) data.frame(name, level, ci_low = ends[1], ci_high = ends[2], deff)
write.csv(rbind(
  interval("income", "", confint(svymean(~income, design), df = df), deff(svymean(~income, design, deff = "replace"))[1]),
  interval("rent_total", "", confint(svytotal(~rent, linear), df = df), deff(svytotal(~rent, linear, deff = "replace"))[1]),
  do.call(rbind, lapply(tenures, function(level) {
    design <- update(design, is = as.numeric(tenure == level))
    interval("tenure", level, confint(svyciprop(~is, design, "beta")), deff(svymean(~is, design, deff = "replace"))[1])
  }))), "elements.intervals.csv", row.names = FALSE)

# nhanes
d <- read.csv("../../data/nhanes/nhanes2.csv")
design <- as.svrepdesign(svydesign(~psuid, strata = ~stratid, weights = ~finalwgt, nest = TRUE, data = d), "JKn", mse = TRUE)
design <- raked(design, "../../data/nhanes/margins.csv")
design <- svrepdesign(data = d, weights = weights(design, "sampling"), repweights = weights(design, "analysis"),
                      type = "JKn", scale = design$scale, rscales = design$rscales, mse = TRUE)
save_as("nhanes",
  by_domain("zinc", design, d$region, function(w, data, v) weighted.mean(fefi(d$zinc, d$race, w), v)),
  rows("highlead", svyby(~highlead, ~race, design, svymean, na.rm = TRUE), 1:3),
  rows("highbp", svymean(~factor(highbp), design), level = 0:1))

# fractional
d <- read.csv(file.path(scratch, "microdata.csv"))
d$poor <- as.numeric(d$poor == "true")
design <- svrepdesign(data = d, weights = ~final_weight, repweights = "^repwt_[0-9]+$", type = "other", scale = 1,
                      rscales = read.csv(file.path(scratch, "coefficients.csv"))$c, combined.weights = TRUE, mse = TRUE)
save_as("fractional",
  rows("income", svyby(~income, ~tenure, design, svymean), tenures),
  rows("rent_total", svytotal(~rent, subset(design, poor == 1))),
  rows("rent_share", svyratio(~rent, ~income, design)),
  rows("poor", svyby(~poor, ~sex, design, svymean), c("f", "m")))
