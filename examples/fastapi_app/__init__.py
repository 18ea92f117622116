"""A FastAPI application that keeps files, each with a record that describes it."""
