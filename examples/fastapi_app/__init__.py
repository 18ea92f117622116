"""A gallery of photos, audio and PDFs, on FastAPI."""
