# A generated business survey. Amounts are in thousands, but some firms wrote them in units.
name: business
seed: 2026
data: {path: wave.csv, id: firm}

columns:
  size_band:   {levels: [small, medium, large]}
  register_size: {reliability: fixed}
  employees:   {type: integer, min: 1, reliability: 3}
  turnover:    {type: integer, min: 0, reliability: 2}
  wages:       {type: integer, min: 0}
  materials:   {type: integer, min: 0}
  other_costs: {type: integer, min: 0}
  costs:       {type: integer, min: 0, reliability: 1.5}
  profit:      {type: integer}
  exporter:    {levels: [no, yes]}
  exports:     {type: integer, min: 1, applies_when: exporter = 'yes'}

design: {weight: weight, strata: [industry, size_band], fpc: sampling_rate}

edits:
  - {name: cost_parts, rule: wages + materials + other_costs = costs}
  - {name: result, rule: turnover - costs = profit}
  - {name: export_share, rule: exports <= turnover}
  - {name: pay, rule: wages / employees BETWEEN 15 AND 120}
  - {name: staff, rule: employees <= 3 * register_size}
  # A form that is wholly in units still balances. Only a measure of size shows it.
  - {name: turnover_size, rule: turnover <= 2000 * register_size}
  - {name: cost_size, rule: costs <= 2000 * register_size}
  - {name: unusual, outlier: turnover, auxiliary: register_size, cells: [industry], threshold: 12}

impute:
  - {variables: [employees], method: ratio, auxiliary: register_size, cells: [industry]}
  - variables: [turnover]
    method: carry_forward
    source: earlier.csv
    trend: true
    cells: [industry]
    fallback: {method: ratio, auxiliary: employees}
  - {variables: [wages, materials, other_costs, costs, profit], method: nearest, on: [turnover, employees], cells: [industry]}
  - {variables: [exporter], method: hot_deck, cells: [size_band]}
  - {variables: [exports], method: ratio, auxiliary: turnover}

estimates:
  - {name: turnover, statistic: total, variable: turnover}
  - {name: wages, statistic: total, variable: wages}
  - {name: exports, statistic: total, variable: exports}
  - {name: wage_share, statistic: ratio, variable: wages, denominator: costs, by: [industry]}
