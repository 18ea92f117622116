"""Saving stored values again in today's form, and finding those that today's code cannot keep."""

from labox_orm.orm.rewriting.run import RewriteReport, rewrite

__all__ = ["RewriteReport", "rewrite"]
