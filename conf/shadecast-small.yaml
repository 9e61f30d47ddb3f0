# For a laptop: under half an hour on two cores.
kind: shadecast
network:
  vae: {widths: [16, 32], space: [2, 1], latent: 16}
  nowcaster: {width: 32, blocks: 2, guided: true}
  denoiser: {width: 32, multipliers: [1, 1, 2], blocks: 1, fourier: false, prediction: v_prediction, residual: true}
samples:
  crop: [48, 64]
  batch: 8
  flips: true
loss:
  kl: 1e-3
  ema: 0.995
  noise_bias: 1.5
fit:
  vae: {steps: 500, minutes: 3, validate_every: 250}
  nowcaster: {steps: 1500, minutes: 11}
  denoiser: {steps: 2000, minutes: 14}
