"""Spikes: pulses that are narrower than the gaps between the samples of planning."""
