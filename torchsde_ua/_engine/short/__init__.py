"""Runs short steps over a mesh: their noise, the eager and the compiled loop, and the solve with its gradient."""
