"""What the pandas, polars and pyarrow serializers share.

Each has three bases:

1. Its library's subclass of `TableMixin` converts a value to an Arrow table and a note. The note is
   JSON with whatever Arrow cannot express, such as the `freq` of a pandas index.
2. `Arrow` or `Parquet` writes tables with their notes, and gives back exactly the same.
3. `TableSerializer` or `TableStreamSerializer` joins the two. A value is a stream of one table.
"""

from labox_orm.extra._arrow.ipc import Arrow as Arrow
from labox_orm.extra._arrow.parquet import Parquet as Parquet
from labox_orm.extra._arrow.serializers import TableMixin as TableMixin
from labox_orm.extra._arrow.serializers import TableSerializer as TableSerializer
from labox_orm.extra._arrow.serializers import TableStreamSerializer as TableStreamSerializer
