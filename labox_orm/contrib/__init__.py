"""What joins labox-orm to web frameworks, admin sites and other libraries for SQLAlchemy."""

from labox_orm.contrib.adapters import adapt_libraries as adapt_libraries
