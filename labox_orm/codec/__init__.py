"""Exact conversion between typed values and plain JSON data, compiled once per annotation.

docs/format-values.md gives the stored form. It is permanent.
"""
