data: {path: stacked.csv, id: id, imputation: copy}
design: {weight: w, strata: [stratum], psu: psu}
estimates:
  - {name: mean, statistic: mean, variable: income}
  - {name: domain, statistic: mean, variable: rent, by: [sex]}
  - {name: total, statistic: total, variable: income}
  - {name: ratio, statistic: ratio, variable: rent, denominator: income}
  - {name: share, statistic: proportion, variable: tenure}
  - {name: model, statistic: regression, variable: rent, predictors: [income, rooms]}
