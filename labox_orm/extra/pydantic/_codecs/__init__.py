"""Exact conversion between typed values and plain JSON data, compiled once per annotation.

docs/pydantic.md gives the stored form. It is permanent.
"""
