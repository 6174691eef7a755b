data: {path: ../../data/nhanes/nhanes2.csv}
design: {weight: finalwgt, strata: [stratid], psu: psuid}
impute:
  - {variables: [zinc], method: fefi, cells: [race]}
weighting:
  - {method: rake, margins: ../../data/nhanes/margins.csv}
estimates:
  - {name: zinc, statistic: mean, variable: zinc, by: [region]}
  - {name: highlead, statistic: mean, variable: highlead, by: [race]}
  - {name: highbp, statistic: proportion, variable: highbp}
outputs: {microdata: false}
