"""Planning for `ua_stroboscopic`: the period, the breaks in it, and how finely it must be resolved."""
