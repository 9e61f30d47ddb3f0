# The published widths, loss and optimiser, for a GPU. The batch and the schedule are ours.
kind: irradiancenet
network:
  widths: [64, 96, 128]
  kernel: 5
loss:
  steps: 4
  irradiance: false
samples:
  crop: [128, 128]
  batch: 8
  workers: 4
fit:
  steps: 100000
  optimiser: adamw
  learning_rate: 2e-3
  weight_decay: 0.01
  validate_every: 2000
