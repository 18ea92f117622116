"""What the views for SQLAdmin and Flask-Admin share.

`values` finds out what a page may show of a column, `display` makes HTML of that, and `forms` has
the fields. `json_text` decides which values are safe to edit as text.
"""
