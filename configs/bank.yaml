# yaml-language-server: $schema=../opcap/config/schema.json
# A whole bank, with most of what opcap does. The bank and all its figures are synthetic.
name: Sample Bank (synthetic)
currency: EUR

losses:
  file: ../sample_data/ledger.csv
  columns: {date: discovery_date}   # its money is placed by `accounting_date` and `recovery_date`
  period: [2016, 2025]
  as_of: 2025-12-31
  threshold: 10000
  development: chain_ladder         # allows for events that are still to be booked, and for open ones that grow

external:                           # other banks, scaled to our size
  file: ../sample_data/consortium.csv
  columns: {bank: bank, size: size}
  period: [2016, 2025]
  threshold: 20000
  own_size: 1000

register:                           # the workshops' scenarios; its column `joins` puts each under its cell as a floor
  file: ../sample_data/scenarios.csv
  within: {rate: 2, amount: 2}      # a judgement of how far they may be off, which widens the range

defaults: {frequency: auto, severity: ensemble}
fitting: {hierarchical: true}       # the cells learn their priors from each other, and from the other banks
split_by: [business_line]           # a cell for each line, from the rows that no cell below takes

cells:
  retail-fraud:
    match: {business_line: retail banking, event_type: [internal fraud, external fraud]}
  retail-conduct:
    match: {business_line: retail banking, event_type: CPBP}
  retail-processing:
    match: {business_line: retail banking, event_type: EDPM}
    multiplier: 0.9                 # controls have improved since these losses
  commercial-fraud:
    match: {business_line: commercial banking, event_type: external fraud}
  commercial-conduct:
    match: {business_line: commercial banking, event_type: CPBP}
  rogue-trading:                    # fifteen losses, so its scenario matters
    match: {business_line: trading and sales, event_type: internal fraud}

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

capital: {allocate_by: losses}

dependence:
  model: annual_loss
  copula: {family: t, df: 4, correlation: 0.25}

projection:                         # for `opcap project`
  years: 3
  groups: {conduct: [retail-conduct, commercial-conduct], other: rest}

stress:
  recession: {frequency: [1.5, 1.3, 1.1], severity: 1.1}   # a path; `opcap stress` takes its first year
  cyber-wave: {cells: [cyber], frequency: 2, severity: 1.5}
  fraud-doubles: {cells: [retail-fraud, commercial-fraud, rogue-trading], frequency: 2}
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
