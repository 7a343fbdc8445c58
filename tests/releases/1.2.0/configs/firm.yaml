# yaml-language-server: $schema=../opcap/config/schema.json
# An investment firm that has workshops and few losses. The firm and all its figures are synthetic.
name: Sample Investment Firm (synthetic)
currency: GBP

register: {file: ../sample_data/register.csv}

cells:
  payment-fraud: {multiplier: 0.8}  # adjusts a row: payments are now confirmed by telephone
  market-abuse:                     # beside the register: an inquiry, and in three cases of ten a fine
    business_line: asset management
    event_type: CPBP
    frequency: {family: pert, minimum: 0.02, mode: 0.05, maximum: 0.2}
    severity:
      family: sum
      parts:
        - {family: pert, minimum: 1e5, mode: 3e5, maximum: 2e6}
        - {family: lognormal, quantiles: {0.05: 3e5, 0.95: 6e6}, probability: 0.3}

entities:                           # the rows that name no entity, and the cell above
  uk: {dealing-error: 0.7, mandate-breach: 0.7, data-breach: 0.6, system-outage: 0.6, market-abuse: 1}
  ireland: {dealing-error: 0.3, mandate-breach: 0.3, data-breach: 0.4, system-outage: 0.4}

insurance:
  policies:
    indemnity:
      cells: [dealing-error, mandate-breach, unsuitable-advice]
      deductible: 1e6
      limit: 1e7
      aggregate_limit: 1e7
      premium: 3.5e5
    cyber: {cells: [data-breach], deductible: 5e5, limit: 5e6, pay_probability: 0.9, premium: 1.5e5}

dependence:
  model: annual_loss
  copula: {family: t, df: 4, correlation: 0.25}

capital:
  level: 0.995
  levels: [0.9, 0.99, 0.999]
  exceedance: [5e6, 2e7]
  appetite: [{amount: 5e6, once_in: 10}, {amount: 2.5e7, once_in: 100}]
  bounds: true

stress:
  two-factor-login: {cells: [data-breach], frequency: 0.5, cost: 4e4}
  pre-trade-checks: {cells: [dealing-error, mandate-breach], frequency: 0.7, cost: 1.5e5}
  second-data-centre: {cells: [system-outage], severity: 0.4, cost: 2e5}
  markets-in-turmoil: {cells: [dealing-error, pricing-error, mandate-breach], frequency: 2, severity: 1.5}
  insurers-fail: {insurance: none}
