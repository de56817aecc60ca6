"""The short steps of `ua_auto`: an explicit flow of the drift, between two jumps of the noise."""
