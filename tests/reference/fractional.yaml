seed: 5
data: {path: survey.csv, id: id}
derive: {poor: income < 200}
design: {weight: w, strata: [stratum], psu: psu, respondent: responded = 1}
impute:
  - {variables: [income], method: fractional, cells: [age], donors: 5}
  - {variables: [rent], method: fractional, cells: [sex], donors: 3}
  - {variables: [tenure], method: fefi, cells: [age]}
weighting:
  - {method: classes, cells: [age]}
  - {method: rake, margins: margins.csv}
estimates:
  - {name: income, statistic: mean, variable: income, by: [tenure]}
  - {name: rent_total, statistic: total, variable: rent, where: poor}
  - {name: rent_share, statistic: ratio, variable: rent, denominator: income}
  - {name: poor, statistic: mean, variable: poor, by: [sex]}
