"""The method `ua_stroboscopic`. A step resolves a few periods, and crosses the others in one macro-step, or leap.

`periods` divides a step into panels and noise stages, `tableaux` holds the macro-step, `weights` makes the tensors of
both, and `scheme` takes the step.
"""
