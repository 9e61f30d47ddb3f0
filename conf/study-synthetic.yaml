# The paper's six models at toy size, on made-up weather and meters. It needs no data, and shows what a study writes.
title: The national study at toy size
synthetic: {days: 14, shape: [32, 48], stations: 8}
horizon: {distance_km: 20}
power:
  label: instant
  settings: {recipe: paper, trials: 2}
models:
  SHADECast:
    train: shadecast-small
    training:
      samples: {crop: [32, 32], validation_windows: 16}
      fit: {vae: {steps: 100}, nowcaster: {steps: 100}, denoiser: {steps: 150}}
  SolarSTEPS: solarsteps-paper
  SolarSTEPS-pa: solarsteps-pa
  IrradianceNet:
    train: irradiancenet-small
    training:
      samples: {crop: [32, 32], validation_windows: 16}
      fit: {steps: 150}
  IFS-ENS:
    model: ifs-ens
    settings: &as-published {run_by: valid_time, hourly: true}
  IFS-ENS-corrected:
    train: corrector-small
    training:
      fit: {steps: 200}
    settings: *as-published
forecast:
  schedule: paper
  end: 2026-06-27T00:00Z  # Six days, of which the 23rd is a test day.
  conversion_error: false
  keep_coarsen: 2
