"""The tables, and the SQL on them."""
