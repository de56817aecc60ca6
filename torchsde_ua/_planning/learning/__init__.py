"""Rules learned from the drift itself, for the steps that no Gauss or Fourier rule serves."""
