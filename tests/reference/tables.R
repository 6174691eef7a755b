# Tables, 80% intervals and standardised proportions on complete.csv, by R's survey package. make.py runs it.
suppressMessages(library(survey))
options(survey.replicates.mse = TRUE)
level <- 0.8
d <- transform(read.csv("complete.csv"), own = 1 * (tenure == "own"), rent_ = 1 * (tenure == "rent"), settled = 1 * (tenure != "other"))
plain <- svydesign(~psu, strata = ~stratum, weights = ~w, nest = TRUE, data = d)
design <- as.svrepdesign(plain, "JKn", compress = FALSE)
df_of <- function(kept) degf(plain[kept, ])

# One line of a table under one banner variable. `higher` names the columns that each exceeds.
line <- function(variable, name, y, banner, adjust) {
  fit <- svyby(reformulate(y), reformulate(banner), design, svymean, covmat = TRUE)
  codes <- as.character(fit[[banner]]); pairs <- combn(length(codes), 2)
  df <- sapply(codes, function(code) df_of(d[[banner]] == code))
  t <- apply(pairs, 2, function(two) {
    gap <- svycontrast(fit, replace(numeric(length(codes)), two, c(1, -1)))
    coef(gap) / SE(gap)
  })
  is_called <- p.adjust(2 * pt(-abs(t), pmin(df[pairs[1, ]], df[pairs[2, ]])), adjust) < 1 - level
  greater <- ifelse(t > 0, pairs[1, ], pairs[2, ]); lesser <- colSums(pairs) - greater
  higher <- sapply(seq_along(codes), function(at) paste(codes[sort(lesser[is_called & greater == at])], collapse = " "))
  data.frame(adjust, variable, level = name, banner, column = codes, estimate = coef(fit), se = unlist(SE(fit)),
             n = as.vector(table(d[[banner]])), weighted_n = as.vector(rowsum(d$w, d[[banner]])), higher)
}
lines <- list(c("tenure", "own", "own"), c("tenure", "rent", "rent_"), c("tenure", "Settled", "settled"), c("income", "", "income"), c("rent", "", "rent"))
cases <- expand.grid(line = seq_along(lines), banner = c("age", "rooms", "sex"), adjust = c("none", "holm", "bonferroni"), stringsAsFactors = FALSE)
write.csv(do.call(rbind, Map(function(at, banner, adjust) line(lines[[at]][1], lines[[at]][2], lines[[at]][3], banner, adjust),
                             cases$line, cases$banner, cases$adjust)), "tables.expected.csv", row.names = FALSE)

design <- update(design, rich = 1 * (income > 200))
design$degf <- df <- df_of(TRUE)
row <- function(name, estimate, se, ends) data.frame(name, estimate = as.numeric(estimate), se = as.numeric(se), ci_low = ends[1], ci_high = ends[2])
average <- svymean(~income, design)
share <- svyciprop(~rich, design, method = "beta", level = level)
median <- svyquantile(~income, design, 0.5, alpha = 1 - level, qrule = "math", df = df)$income

# The standardised share, with Korn and Graubard's interval on the effective size of NCHS's programs.
shares <- c(0.5, 0.3, 0.2)
groups <- svyby(~rich, ~age, design, svymean, covmat = TRUE)
adjusted <- svycontrast(groups, shares); p <- as.numeric(coef(adjusted)); n <- nrow(d)
size <- n * sum(shares^2 * coef(groups) * (1 - coef(groups)) / table(d$age)) / as.numeric(SE(adjusted))^2
tail <- (1 - level) / 2
size <- size * (qt(tail, n - 1) / qt(tail, df))^2
stopifnot(size < n)
write.csv(rbind(
  row("mean", coef(average), SE(average), confint(average, level = level, df = df)),
  row("share", coef(share), SE(share), confint(share)),
  row("median", median[, 1], median[, 4], median[, 2:3]),
  row("adjusted", p, SE(adjusted), c(qbeta(tail, size * p, size * (1 - p) + 1), qbeta(1 - tail, size * p + 1, size * (1 - p))))
), "confidence.expected.csv", row.names = FALSE)
