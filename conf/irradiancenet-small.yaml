# For a laptop: under a quarter of an hour on two cores.
kind: irradiancenet
network:
  widths: [24, 32, 48]
  kernel: 3
  patch: 2
  residual: true
samples:
  crop: [48, 64]
  batch: 8
  flips: true
fit:
  steps: 1500
  minutes: 14
  learning_rate: 4e-3
  validate_every: 250
