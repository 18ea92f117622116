"""From values to rows."""
