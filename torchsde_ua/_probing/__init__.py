"""The probe, and all that it must know of the SDE first: its capabilities, states, rounding and clock."""
