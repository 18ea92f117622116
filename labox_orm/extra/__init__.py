"""Support for other libraries, one module each. Only `pydantic` comes with the base install."""
