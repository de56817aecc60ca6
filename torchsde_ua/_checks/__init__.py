"""The checks that run during a solve and after it, and the warnings that follow from them."""
