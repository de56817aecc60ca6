"""Rules for the steps that no Gauss or Fourier rule serves: empirical interpolation, or else resolving the signal."""
