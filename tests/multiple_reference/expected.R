# Writes stacked.csv, five copies imputed by mice, and expected.csv: each copy analysed by survey, and pooled.
# Run it in this folder. Needs r-cran-mice, r-cran-mitools and r-cran-survey.
suppressMessages({ library(mice); library(mitools); library(survey) })
data <- read.csv("../reference/survey.csv", na.strings = "", stringsAsFactors = TRUE)
data <- data[c("id", "stratum", "psu", "w", "sex", "rooms", "income", "rent", "tenure")]
stacked <- complete(mice(data, m = 5, seed = 1, printFlag = FALSE), "long", include = TRUE)
write.csv(cbind(copy = stacked$.imp, stacked[names(data)]), "stacked.csv", row.names = FALSE, na = "", quote = FALSE)

designs <- lapply(1:5, function(m) as.svrepdesign(
  svydesign(~psu, strata = ~stratum, weights = ~w, nest = TRUE, data = stacked[stacked$.imp == m, ]), mse = TRUE))
analyses <- list(
  mean = function(d) svymean(~income, d),
  domain = function(d) svyby(~rent, ~sex, d, svymean, covmat = TRUE),
  total = function(d) svytotal(~income, d),
  ratio = function(d) svyratio(~rent, ~income, d),
  share = function(d) svymean(~tenure, d),
  model = function(d) svyglm(rent ~ income + rooms, d))
rows <- lapply(names(analyses), function(name) {
  fits <- lapply(designs, analyses[[name]])
  values <- do.call(rbind, lapply(fits, coef))
  variances <- do.call(rbind, lapply(fits, function(fit) as.vector(SE(fit))^2))
  combined <- MIcombine(fits)
  by_mice <- lapply(seq_len(ncol(values)), function(j) pool.scalar(values[, j], variances[, j], n = degf(designs[[1]]) + 1))
  data.frame(name, estimate = coef(combined), se = sqrt(diag(vcov(combined))),
             df = sapply(by_mice, `[[`, "df"), fmi = sapply(by_mice, `[[`, "fmi"))
})
write.csv(format(do.call(rbind, rows), digits = 15), "expected.csv", row.names = FALSE, quote = FALSE)
