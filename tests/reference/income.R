# Writes income.csv and income.expected.csv. Run it in this folder: Rscript income.R (r-cran-survey, r-cran-laeken).
# The estimates are laeken's. The standard errors come from calling laeken again in each of 2,000 bootstrap replicates.
suppressMessages({library(survey); library(laeken)})
set.seed(2009)
psu <- rep(1:400, each = 5)
region <- sample(c("east", "west"), 2000, replace = TRUE)
income <- round(exp(9.8 + 0.3 * (region == "west") + rnorm(400, 0, 0.25)[psu] + rnorm(2000, 0, 0.5)), 2)
income[sample(2000, 30)] <- rep(c(0, 0, -1500), 10)
people <- data.frame(stratum = psu %% 4, psu, region, income, w = round(runif(2000, 5, 25), 3))
write.csv(people, "income.csv", row.names = FALSE, quote = FALSE)

indicators <- function(w) {
  kept <- people[w > 0, ]
  found <- lapply(list(arpr, qsr, gini), function(f) f(kept$income, w[w > 0], breakdown = factor(kept$region)))
  c(found[[1]]$threshold, unlist(Map(function(x, scale) c(x$value, x$valueByStratum$value) / scale, found, c(100, 1, 100))))
}
factors <- as.matrix(subbootweights(people$stratum, people$psu, replicates = 2000)$repweights)
estimate <- indicators(people$w)
write.csv(data.frame(
  statistic = c("poverty_line", rep(c("poverty_rate", "quintile_share", "gini"), each = 3)),
  region = c("", rep(c("", "east", "west"), 3)),
  estimate, se = sqrt(rowMeans((apply(people$w * factors, 2, indicators) - estimate)^2))
), "income.expected.csv", row.names = FALSE, quote = FALSE)
