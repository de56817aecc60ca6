"""The public functions that are built on `sdeint`."""
