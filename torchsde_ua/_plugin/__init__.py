"""Connects the package to torchsde. Only this folder uses torchsde's private modules."""
