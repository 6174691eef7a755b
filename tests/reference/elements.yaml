data: {path: elements.csv}
design: {weight: w, strata: [stratum], fpc: population}
estimates:
  - {name: income, statistic: mean, variable: income}
  - {name: income_by_sex, statistic: mean, variable: income, by: [sex]}
  - {name: rent_total, statistic: total, variable: rent}
  - {name: rent_share, statistic: ratio, variable: rent, denominator: income}
  - {name: tenure, statistic: proportion, variable: tenure}
