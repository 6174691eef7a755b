# Run on each design of statistics.designs.yaml, by replicates and by linearisation.
data: {path: complete.csv}
confidence: 0.9
columns:
  age: {type: category}
derive:
  owns: tenure = 'own'
outputs: {microdata: false}
estimates:
  - {name: linear, statistic: regression, variable: rent, predictors: [income, rooms, sex], interactions: [[income, rooms, sex]]}
  - {name: logistic, statistic: regression, variable: owns, predictors: [income, age, sex], interactions: [[sex, income], [age, sex]], family: logistic}
  - {name: poisson, statistic: regression, variable: rooms, predictors: [rent, income], interactions: [[rent, income]], family: poisson, by: [sex]}
  - {name: linear_sex, statistic: predictive_margin, of: linear, between: sex}
  - {name: logistic_age, statistic: predictive_margin, of: logistic, between: age}
  - {name: poisson_rent, statistic: predictive_margin, of: poisson, between: rent, levels: [40, 62.5]}
  - {name: risk_gap, statistic: difference, of: logistic_age, between: age}
  - {name: risk_ratio, statistic: ratio, of: logistic_age, between: age}
  - {name: gap_ratio, statistic: ratio, of: risk_gap, between: age}
  - {name: income, statistic: mean, variable: income}
  - {name: cells, statistic: mean, variable: income, by: [age, sex]}
  - {name: by_sex, statistic: ratio, of: cells, between: sex, levels: [f, m]}
  - {name: to_all, statistic: ratio, of: [cells, income]}
  - {name: ratio_gap, statistic: difference, of: by_sex, between: age}
  - {name: ratio_ratio, statistic: ratio, of: by_sex, between: age}
  - {name: crossed, statistic: test, of: logistic, terms: [sex * age]}
  - {name: main, statistic: test, of: logistic, terms: [sex]}
  - {name: equal_risks, statistic: test, of: logistic_age, between: age}
  - {name: one_risk, statistic: ratio, of: logistic_age, between: age, levels: [2, 1]}
  - {name: no_risk, statistic: test, of: one_risk}
  - {name: equal_ratios, statistic: test, of: by_sex, between: age}
