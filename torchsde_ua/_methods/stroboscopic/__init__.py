"""The method `ua_stroboscopic`: its scheme, its planner and its monitor.

A step resolves a few periods by micro-steps, and crosses the others in one macro-step, also called a leap.
"""
