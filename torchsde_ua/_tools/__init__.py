"""The public functions beside `sdeint`."""
