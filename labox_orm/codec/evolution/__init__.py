"""Loading stored data into types that have changed since it was saved."""
