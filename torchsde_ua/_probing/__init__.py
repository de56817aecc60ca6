"""The probe, and all that it must know of the SDE first: its habits, states, rounding and clock."""
