# yaml-language-server: $schema=../opcap/config/schema.json
# A whole bank, with most of what opcap does. The bank and all its figures are synthetic.
name: Sample Bank (synthetic)
currency: EUR

losses:
  file: ../sample_data/losses.csv
  period: [2016, 2025]
  threshold: 10000

external:                           # other banks, scaled to our size
  file: ../sample_data/consortium.csv
  columns: {bank: bank, size: size}
  period: [2016, 2025]
  threshold: 20000
  own_size: 1000

defaults: {frequency: auto, severity: ensemble}
fitting: {hierarchical: true}       # the cells with an ensemble learn its priors from each other
split_by: [business_line]           # a cell for each line, from the rows that no cell below takes

cells:
  retail-fraud:
    match: {business_line: retail banking, event_type: [internal fraud, external fraud]}
  retail-conduct:
    match: {business_line: retail banking, event_type: CPBP}
    severity:
      family: splice
      at: 250000
      body: lognormal
      tail: {family: gpd, xi: {prior: {mean: 0.6, cv: 0.2}, bounds: [0, 0.95]}}   # few losses reach the tail
  retail-processing:
    match: {business_line: retail banking, event_type: EDPM}
    multiplier: 0.9                 # controls have improved since these losses
  commercial-fraud:
    match: {business_line: commercial banking, event_type: external fraud}
  commercial-conduct:
    match: {business_line: commercial banking, event_type: CPBP}
  rogue-trading:                    # fifteen losses are too few, so the other banks' inform them
    match: {business_line: trading and sales, event_type: internal fraud}
    truncation: above_threshold
    frequency: {family: poisson, rate: {prior: external}}
    severity: {family: lognormal, mu: {prior: external}, sigma: {prior: {mean: 2, cv: 0.1}}}
  cyber:                            # no losses yet: a workshop's view alone
    frequency: {family: poisson, rate: 0.5}
    severity: {family: lognormal, sigma: {prior: {mean: 1.7, cv: 0.1}}}
    scenarios: [5 million once in 10 years, 40 million once in 100 years]

insurance:
  policies:
    crime:                          # one aggregate limit for three cells
      cells: [retail-fraud, commercial-fraud, rogue-trading]
      deductible: 1e6
      limit: 5e7
      aggregate_limit: 7.5e7
      haircut: 0.1
      premium: 3.5e6
    cyber:
      cells: [cyber]
      deductible: 5e6
      limit: 5e7
      pay_probability: 0.9
      premium: 2e6

dependence:
  model: annual_loss
  copula: {family: t, df: 4, correlation: 0.25}

stress:
  cyber-wave: {cells: [cyber], frequency: 2, severity: 1.5}
  fraud-doubles: {event_type: [internal fraud, external fraud], frequency: 2}
  heavier-conduct: {cells: [retail-conduct, commercial-conduct], tail: 1}
  insurer-fails: {insurance: none}
  rogue-trader: {add_losses: [{cell: rogue-trading, amount: 5e7}]}
  black-monday: {simultaneous_losses: [{cell: cyber, amount: 6e7}, {cell: retail-fraud, amount: 4e7}]}
  contagion: {set: {dependence.copula.correlation: 0.8}}

basel:
  gross_income:
    retail_banking: [1.5e9, 1.6e9, 1.7e9]
    commercial_banking: [9e8, 9.5e8, 1e9]
    trading_and_sales: [6e8, 2e8, 7e8]
    asset_management: [2e8, 2.1e8, 2.2e8]
  business_indicator: 3.6e9
