"""What an operator runs: collecting, verifying and moving."""
