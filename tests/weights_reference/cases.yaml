# What each case of expected.R adds to a spec with the design {weight: w, strata: stratum, psu: psu}.
poststratify: {weighting: [{method: poststratify, totals: totals.csv}]}
linear: {weighting: [{method: linear, margins: margins.csv}]}
linear_crossed: {weighting: [{method: linear, margins: crossed.csv}]}
linear_bounded: {weighting: [{method: linear, margins: margins.csv, bounds: [0.8, 1.38]}]}
rake: {weighting: [{method: rake, margins: margins.csv}]}
rake_bounded: {weighting: [{method: rake, margins: margins.csv, bounds: [0.8, 1.38]}]}
logit: {weighting: [{method: logit, margins: margins.csv, bounds: [0.6, 1.6]}]}
same_within: {weighting: [{method: rake, margins: margins.csv, same_within: home}]}
trim: {weighting: [{method: trim, min: 13, max: 30}]}
trim_to_margins: {weighting: [{method: trim, min: 13, max: 32, margins: margins.csv}]}
propensity:
  columns: {age: {type: category}}
  design: {respondent: r = 1}
  weighting: [{method: propensity, predictors: [age, sex, rooms]}]
propensity_linear:
  columns: {age: {type: category}}
  design: {respondent: r = 1}
  weighting: [{method: propensity, predictors: [age, sex, rooms], link: linear}]
late_respondents:
  design: {respondent: r = 1}
  weighting: [{method: late_respondents, cells: sex, calls: calls, from: 3}]
status:
  design: {status: {column: outcome, respondent: complete, nonrespondent: refused, ineligible: vacant, unknown: away}}
  weighting: [{method: classes, cells: age}]
supplied_brr: {replicates: {method: supplied, columns: "half[0-9]+", type: brr}}
supplied_fay: {replicates: {method: supplied, columns: ^fay, type: fay, rho: 0.3}}
supplied_jk1: {replicates: {method: supplied, columns: ^one, type: jk1}}
supplied_jk2: {replicates: {method: supplied, columns: ^one, type: jk2}}
supplied_sdr: {replicates: {method: supplied, columns: ^fay, type: sdr}}
supplied_bootstrap: {replicates: {method: supplied, columns: ^boot, type: bootstrap}}
supplied_coefficients:
  replicates:
    method: supplied
    columns: ^one
    coefficients: [0.0625, 0.125, 0.1875, 0.25, 0.3125, 0.375, 0.4375, 0.5, 0.5625, 0.625, 0.6875, 0.75]
supplied_raked:
  replicates: {method: supplied, columns: ^fay, type: fay, rho: 0.3}
  weighting: [{method: rake, margins: margins.csv}]
brr: {replicates: {method: brr}}
fay: {replicates: {method: fay, rho: 0.3}}
brr_fpc: {design: {fpc: N}, replicates: {method: brr}}
jk2: {design: {fpc: N}, replicates: {method: jk2}}
sdr: {design: {fpc: N}, replicates: {method: sdr, count: 16}}
