data: {path: survey.csv, id: id}
design: {weight: w, strata: [stratum], psu: psu, respondent: responded = 1}
impute:
  - {variables: [income], method: fefi, cells: [age, sex]}
  - {variables: [rent], method: fefi, cells: [sex]}
  - {variables: [tenure], method: fefi, cells: [age]}
weighting:
  - {method: classes, cells: [age, sex]}
  - {method: rake, margins: margins.csv}
estimates:
  - {name: income, statistic: mean, variable: income}
  - {name: income_by_rooms, statistic: mean, variable: income, by: [rooms]}
  - {name: rent_total, statistic: total, variable: rent, where: rooms >= 3}
  - {name: rent_share, statistic: ratio, variable: rent, denominator: income, by: [sex]}
  - {name: tenure, statistic: proportion, variable: tenure, by: [sex]}
