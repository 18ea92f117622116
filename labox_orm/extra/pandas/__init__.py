"""Pandas frames and series, as Parquet or as Arrow IPC."""

from labox_orm.core import needs_extra

with needs_extra("pandas"):
    import pandas as pd

    from labox_orm.extra._arrow.serializers import (
        ARROW,
        PARQUET,
        TableSerializer,
        TableStreamSerializer,
    )
    from labox_orm.extra.pandas.frames import Frames

__all__ = [
    "ArrowDataFrameSerializer",
    "ArrowDataFrameStreamSerializer",
    "ParquetDataFrameSerializer",
    "ParquetDataFrameStreamSerializer",
]


class ParquetDataFrameSerializer(TableSerializer):
    """A pandas `DataFrame` or `Series`, as a Parquet file."""

    name = "labox.pandas.parquet.value@v1"
    types = (pd.DataFrame, pd.Series)
    content_type = PARQUET.content_type
    _format = PARQUET
    _conversion = Frames()


class ParquetDataFrameStreamSerializer(TableStreamSerializer):
    """A stream of frames that share their columns, as one Parquet file."""

    name = "labox.pandas.parquet.stream@v1"
    content_type = PARQUET.content_type
    _format = PARQUET
    _conversion = Frames()


class ArrowDataFrameSerializer(TableSerializer):
    """A pandas `DataFrame` or `Series`, in Arrow's IPC streaming format."""

    name = "labox.pandas.arrow.value@v1"
    content_type = ARROW.content_type
    _format = ARROW
    _conversion = Frames()


class ArrowDataFrameStreamSerializer(TableStreamSerializer):
    """A stream of frames, in Arrow's IPC streaming format. Their columns may differ."""

    name = "labox.pandas.arrow.stream@v1"
    types = (pd.DataFrame, pd.Series)
    content_type = ARROW.content_type
    _format = ARROW
    _conversion = Frames()
