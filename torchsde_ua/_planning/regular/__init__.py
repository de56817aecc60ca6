"""The Gauss or Fourier rule of a typical step, and the period that it needs."""
