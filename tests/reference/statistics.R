# The estimates of statistics.yaml on each of its designs, by R's survey package. make.py runs it.
suppressMessages(library(survey))
options(survey.replicates.mse = TRUE)
d <- transform(read.csv("complete.csv"), age = factor(age), owns = as.numeric(tenure == "own"), one = 1)
exact <- glm.control(epsilon = 1e-14, maxit = 100)

row <- function(name, estimate, se = NA, by = "", level = "", ci_low = NA, ci_high = NA, p_value = NA) {
  data.frame(name, by, level, estimate = as.numeric(estimate), se = as.numeric(se), ci_low, ci_high, p_value)
}
rows <- function(name, fit, ...) row(name, coef(fit), unlist(SE(fit)), ...)
each <- function(values, f) do.call(rbind, lapply(values, f))

# Any function of the totals of a formula's variables.
smooth <- function(design, formula, expression) {
  if (!inherits(design, "svyrep.design")) return(svycontrast(svytotal(formula, design), expression))
  withReplicates(design, function(w, data) eval(expression, as.list(colSums(w * data[all.vars(formula)]))))
}

# svychisq's adjusted Wald statistic, from any W.
adjusted <- function(name, w, k, df) {
  f <- as.numeric(w) * (df - k + 1) / (df * k)
  row(name, f, p_value = pf(f, k, df - k + 1, lower.tail = FALSE))
}
wald <- function(name, fit, contrasts, df) {
  b <- contrasts %*% coef(fit)
  adjusted(name, t(b) %*% solve(contrasts %*% vcov(fit) %*% t(contrasts), b), nrow(contrasts), df)
}

all_of <- function(design, df, by_sex_df) {
  design <- update(design, xx = income^2, yy = rent^2, xy = income * rent, c2 = rooms^2, cy = rooms * income)
  design$degf <- df
  of_sex <- function(value) subset(design, sex == value)
  quantiles <- function(name, design, p, df, by = "") {
    q <- svyquantile(~income, design, p, qrule = "math", df = df)$income
    row(name, q[, 1], q[, 4], by, p, q[, 2], q[, 3])
  }
  model <- function(name, fit, terms) {
    rows(name, fit, level = c("(Intercept)", terms), p_value = coef(summary(fit, df.resid = df))[, 4])
  }
  # A saturated model gives the domains' covariances on every kind of design.
  ages <- svyglm(income ~ 0 + age, design)
  tenures <- svyratio(~I(owns * (sex == "f")) + I((tenure == "rent") * (sex == "f")) + I(owns * (sex == "m")) +
                        I((tenure == "rent") * (sex == "m")), ~I(1 * (sex == "f")) + I(1 * (sex == "m")), design, covmat = TRUE)
  linear <- svyglm(rent ~ income + age + sex, design)
  logistic <- svyglm(owns ~ income + age, design, family = quasibinomial(), control = exact)
  slopes <- svyglm(rent ~ income * I(sex == "f"), design)
  slope <- quote((cy - rooms * income / one) / (c2 - rooms^2 / one))
  moments <- ~one + rooms + income + c2 + cy
  table <- svychisq(~tenure + age, design, statistic = "F")
  rbind(
    rows("total", svytotal(~rent, subset(design, rooms >= 3))),
    rows("income", svymean(~income, design)),
    rows("by_age", svyby(~income, ~age, design, svymean), by = 1:3),
    rows("ratio", svyratio(~rent, ~income, design)),
    each(c("f", "m"), function(s) rows("tenure", svymean(~tenure, of_sex(s)), by = s, level = c("other", "own", "rent"))),
    quantiles("quartiles", design, c(0.25, 0.5, 0.75), df),
    each(c("f", "m"), function(s) quantiles("median", of_sex(s), 0.5, by_sex_df(s), s)),
    with(list(v = svyvar(~income, design)), row("variance", v[1], sqrt(attr(v, "var")))),
    each(c("f", "m"), function(s) rows("correlation", smooth(of_sex(s), ~one + income + rent + xx + yy + xy,
      quote((xy - income * rent / one) / sqrt((xx - income^2 / one) * (yy - rent^2 / one)))), by = s)),
    rows("function", smooth(design, ~one + income + owns, quote(log(income / one) * sqrt(owns) - (one / owns)^2))),
    model("linear", linear, c("income", "age: 2", "age: 3", "sex: m")),
    each(c("f", "m"), function(s) rows("by_sex", svyglm(rent ~ income, of_sex(s)), by = s, level = c("(Intercept)", "income"))),
    model("logistic", logistic, c("income", "age: 2", "age: 3")),
    model("poisson", svyglm(rooms ~ rent + sex, design, family = quasipoisson(), control = exact), c("rent", "sex: m")),
    rows("calls", svyby(~income, ~rooms, design, svymean), level = 1:5),
    rows("calls", smooth(design, moments, slope), level = "slope"),
    rows("calls", smooth(design, moments, bquote(income / one + .(slope) * (6 - rooms / one))), level = "projected at 6"),
    with(list(fit = svyglm(income ~ age, design)), row("age_gaps", coef(fit)[-1], SE(fit)[-1], c("2 - 1", "3 - 1"))),
    row("slope_gap", coef(slopes)[3:4], SE(slopes)[3:4], "f - m", c("(Intercept)", "income")),
    each(1:3, function(a) rows("from_all", smooth(update(design, n = 1 * (age == a), y = income * (age == a)),
      ~one + income + n + y, quote(y / n - income / one)), by = a)),
    adjusted("linear_age", regTermTest(linear, ~age, df = Inf)$chisq, 2, df),
    adjusted("logistic_all", regTermTest(logistic, ~income + age, df = Inf)$chisq, 3, df),
    wald("equal_ages", ages, rbind(c(-1, 1, 0), c(-1, 0, 1)), min(df, attr(df, "least_of_ages") + 1)),
    wald("equal_tenures", tenures, rbind(c(1, 0, 0, 0, 0, 0, -1, 0), c(0, 1, 0, 0, 0, 0, 0, -1)), min(df, by_sex_df("f") + 1, by_sex_df("m") + 1)),
    row("table", table$statistic, p_value = table$p.value))
}

# The degrees of freedom are those of the design with PSUs, or else the replicates' own.
compute <- function(name, variance, design, plain = NULL) {
  df_of <- function(kept) if (is.null(plain)) 15 else degf(plain[kept, ])
  df <- structure(df_of(d$one == 1), least_of_ages = min(sapply(1:3, function(a) df_of(d$age == a))))
  cbind(design = name, variance, suppressWarnings(all_of(design, df, function(s) df_of(d$sex == s))))
}
margins <- read.csv("margins.csv")
totals <- with(margins, c(sum(total[variable == "sex"]), total[variable == "age"][-1], total[level == "m"]))
calibrated <- function(design, ...) calibrate(design, ~age + sex, totals, ...)
jackknife <- function(design) as.svrepdesign(design, "JKn", compress = FALSE)
stratified <- svydesign(~1, strata = ~stratum, weights = ~w, fpc = ~population, data = d)
clustered <- svydesign(~psu, strata = ~stratum, weights = ~w, nest = TRUE, data = d)
supplied <- svrepdesign(data = d, weights = ~w, repweights = "rep[0-9]+", type = "Fay", rho = 0.5)
expected <- rbind(
  compute("stratified", "replicates", jackknife(stratified), stratified),
  compute("stratified", "taylor", stratified, stratified),
  compute("clustered", "replicates", jackknife(clustered), clustered),
  compute("clustered", "taylor", clustered, clustered),
  compute("calibrated", "replicates", calibrated(jackknife(clustered), compress = FALSE), clustered),
  compute("calibrated", "taylor", calibrated(clustered), clustered),
  compute("supplied", "replicates", supplied))
write.csv(expected, "statistics.expected.csv", row.names = FALSE, na = "")
