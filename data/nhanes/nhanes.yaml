# The second US National Health and Nutrition Examination Survey (NHANES II, 1976-80), from the
# National Center for Health Statistics. The records are real. The margins are made up, so these
# estimates are not for citing.
name: nhanes-demo
seed: 1976
data: {path: nhanes2.csv}            # it has no id column, so units are known by their row

columns:
  region: {levels: [1, 2, 3, 4], label: Region, labels: {1: Northeast, 2: Midwest, 3: South, 4: West}}
  race: {levels: [1, 2, 3], label: Race, labels: {1: White, 2: Black, 3: Other}}
  zinc: {type: number, min: 0, label: "Serum zinc, µg/dL"}      # 1,148 are missing
  highbp: {type: integer, min: 0, max: 1, label: High blood pressure, labels: {0: "No", 1: "Yes"}}
  diabetes: {type: integer, min: 0, max: 1, label: Diabetes, labels: {0: "No", 1: "Yes"}}
  highlead: {type: integer, min: 0, max: 1, label: High lead, labels: {0: "No", 1: "Yes"}}   # in blood; over half are missing
  zinc_level: {label: Level of serum zinc}

derive:
  low_zinc: zinc < 70                # worked out on each imputed value, not on their mean
  zinc_level: {cut: zinc, breaks: [60, 70, 100], labels: [Very low, Low, Middle, High]}

design: {weight: finalwgt, strata: [stratid], psu: psuid}

edits:
  - {name: plausible_zinc, rule: zinc <= 200, action: {blank: [zinc]}}

impute:
  - {variables: [zinc], method: fractional, cells: [race, region], donors: 5}
  - {variables: [highlead], method: hot_deck, cells: [region, race, highbp]}
  - {variables: [diabetes], method: fefi, cells: [highbp, race]}

weighting:
  - {method: rake, margins: margins.csv}

replicates: {method: jackknife}

estimates:
  - {name: zinc, statistic: mean, variable: zinc}
  - {name: zinc_by_race, statistic: mean, variable: zinc, by: [race]}
  - {name: low_zinc, statistic: proportion, variable: low_zinc}
  - {name: high_lead, statistic: mean, variable: highlead}
  - {name: high_lead_by_region, statistic: mean, variable: highlead, by: [region]}
  - {name: diabetics, statistic: total, variable: diabetes}
  - {name: diabetics_with_high_bp, statistic: total, variable: diabetes, where: highbp = 1}

tables:                              # tables.xlsx, and a section of the report
  - name: health
    rows: [highbp, diabetes, highlead, zinc_level, zinc]
    banner: [region, race]
    nets: {zinc_level: {Under 70 µg/dL: [Very low, Low]}}
    base: Everyone examined

suppress: nchs                       # withhold what fails NCHS's standards of reliability
outputs: {title: "Health by region and race, NHANES II (a demonstration, not for citing)"}
