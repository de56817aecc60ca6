"""What a solve checks while it runs and afterwards, with the warnings that follow."""
