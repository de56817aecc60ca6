"""All that the package knows of torchsde."""
