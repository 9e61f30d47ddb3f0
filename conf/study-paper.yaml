# The study of Lanzilao and Meyer (2026), with its published choices. docs/paper.md lists what still differs.
# Fill in the paths in a copy, or give them as --set data.fields=PATH. A part whose data is missing is left out.
title: Intraday PV forecasts for Switzerland, 2019 and 2020
data:
  fields:           # HANNA, 2019 and 2020.
  training_fields:  # The paper's networks learned from HelioMont, 2007 to 2013. Without it they learn from `fields`.
  nwp:              # IFS-ENS runs with ssrd.
  stations:         # A table with id, latitude, longitude and altitude, which Table 3 is split by.
  production:       # The meters' readings.
  dem:              # An elevation model that reaches 50 km past the stations.
ingest:
  bbox: [3.13, 42.99, 13.37, 50.67]
  coarsen: 2  # From 0.01 to 0.02 degrees.
  clear_sky: solis
  scan_delay: 0s
ingest_training:
  coarsen: 1  # HelioMont has 0.02 degrees already.
power:
  # Say here what the meters' files leave open, such as timezone: Europe/Zurich, power_units: kW and label: end.
  settings: {recipe: paper, drop_failed_year_test: true}
models:
  SHADECast:
    train: shadecast-paper
    settings: {sampler: plms, sampling_steps: 50}
    forecast: &square {bbox: [4.41, 42.99, 12.09, 50.67]}
  SolarSTEPS: solarsteps-paper
  SolarSTEPS-pa: solarsteps-pa
  IrradianceNet:
    train: irradiancenet-paper
    forecast: *square
  IFS-ENS:
    model: ifs-ens
    settings: &as-published {run_by: valid_time, hourly: true}
  IFS-ENS-corrected:
    train: corrector-paper
    settings: *as-published
forecast:
  schedule: paper
  steps: 8
  members: 10
  conversion_error: false
  keep_bbox: [5.93, 45.79, 10.57, 47.87]  # Switzerland; the paper shows its area, but gives no corners.
  keep_coarsen: 4                         # To 0.08 degrees.
evaluate:
  split_height: 790
  days: all  # As published. With `test`, no model is scored on a day that it learned from.
