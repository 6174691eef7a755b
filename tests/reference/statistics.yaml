# Run on each design of statistics.designs.yaml, by replicates and by linearisation.
data: {path: complete.csv}
columns:
  age: {type: category}
derive:
  owns: tenure = 'own'
outputs: {microdata: false}
estimates:
  - {name: total, statistic: total, variable: rent, where: rooms >= 3}
  - {name: income, statistic: mean, variable: income}
  - {name: by_age, statistic: mean, variable: income, by: [age]}
  - {name: ratio, statistic: ratio, variable: rent, denominator: income}
  - {name: tenure, statistic: proportion, variable: tenure, by: [sex]}
  - {name: quartiles, statistic: quantile, variable: income, probabilities: [0.25, 0.5, 0.75]}
  - {name: median, statistic: quantile, variable: income, by: [sex]}
  - {name: variance, statistic: variance, variable: income}
  - {name: correlation, statistic: correlation, variables: [income, rent], by: [sex]}
  - name: function
    statistic: function
    totals: {n: 1, pay: income, owners: owns}
    expression: ln(pay / n) * sqrt(owners) - power(n / owners, 2)
  - {name: linear, statistic: regression, variable: rent, predictors: [income, age, sex]}
  - {name: by_sex, statistic: regression, variable: rent, predictors: [income], by: [sex]}
  - {name: logistic, statistic: regression, variable: owns, predictors: [income, age], family: logistic}
  - {name: poisson, statistic: regression, variable: rooms, predictors: [rent, sex], family: poisson}
  - {name: calls, statistic: calls_trend, variable: income, calls: rooms}
  - {name: age_gaps, statistic: difference, of: by_age, between: age}
  - {name: slope_gap, statistic: difference, of: by_sex, between: sex, levels: [f, m]}
  - {name: from_all, statistic: difference, of: [by_age, income]}
  - {name: linear_age, statistic: test, of: linear, terms: [age]}
  - {name: logistic_all, statistic: test, of: logistic}
  - {name: equal_ages, statistic: test, of: by_age, between: age}
  - {name: equal_tenures, statistic: test, of: tenure, between: sex}
  - {name: table, statistic: test, variables: [tenure, age]}
