# The dual-system estimate of a population (Schafer and Schenker, section 4), from a generated coverage survey.
# The P sample finds who was counted in the census, and the E sample which of its records are erroneous.
name: dual-system
data: {path: coverage.csv, id: person}
columns:
  counted:   {type: integer, min: 0, max: 1, applies_when: sample = 'P'}
  erroneous: {type: integer, min: 0, max: 1, applies_when: sample = 'E'}
design: {weight: weight, strata: [area], psu: block}

impute:
  - {variables: [counted], method: conditional_mean, family: logistic, predictors: [renter, moved]}
  - {variables: [erroneous], method: conditional_mean, family: logistic, predictors: [renter, moved], correction: bootstrap}

estimates:
  - {name: counted, statistic: mean, variable: counted}
  - {name: erroneous, statistic: mean, variable: erroneous}
  # The census counted 1,000,000, of whom 12,000 could not be matched for want of data.
  - &population
    name: population
    statistic: function
    totals:
      p: sample = 'P'
      e: sample = 'E'
      matched: CASE WHEN sample = 'P' THEN counted ELSE 0 END
      wrong: CASE WHEN sample = 'E' THEN erroneous ELSE 0 END
    expression: (1000000 - 12000) * (1 - wrong / e) / (matched / p)
  # The paper's variance, U + C1 + C2.
  - {<<: *population, name: population_taylor, variance: taylor}
