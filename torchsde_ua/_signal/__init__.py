"""What f and g do in t: breakpoints, pulses, period and frequencies. Every method and tool reads them here."""
