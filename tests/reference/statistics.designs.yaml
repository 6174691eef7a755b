stratified:
  design: {weight: w, strata: [stratum], fpc: population}
clustered:
  design: {weight: w, strata: [stratum], psu: psu}
calibrated:
  design: {weight: w, strata: [stratum], psu: psu}
  weighting: [{method: linear, margins: margins.csv}]
supplied:
  design: {weight: w}
  replicates: {method: supplied, columns: "rep[0-9]+", type: fay, rho: 0.5}
