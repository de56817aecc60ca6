"""One solve: the mesh, the noise, the loop and its back ends, and gradients by replay."""
