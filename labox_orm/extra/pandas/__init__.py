"""Pandas frames and series, as Parquet or as Arrow IPC."""

from labox_orm.core import needs_extra

with needs_extra("pandas"):
    import pandas as pd

    from labox_orm.extra import _arrow
    from labox_orm.extra.pandas.frames import _PandasMixin

__all__ = [
    "ArrowDataFrameSerializer",
    "ArrowDataFrameStreamSerializer",
    "ParquetDataFrameSerializer",
    "ParquetDataFrameStreamSerializer",
]


class ParquetDataFrameSerializer(_PandasMixin, _arrow.Parquet, _arrow.TableSerializer):
    """A pandas `DataFrame` or `Series`, as a Parquet file."""

    name = "labox.pandas.parquet.value@v1"
    types = (pd.DataFrame, pd.Series)


class ParquetDataFrameStreamSerializer(_PandasMixin, _arrow.Parquet, _arrow.TableStreamSerializer):
    """A stream of frames that share their columns, as one Parquet file."""

    name = "labox.pandas.parquet.stream@v1"


class ArrowDataFrameSerializer(_PandasMixin, _arrow.Arrow, _arrow.TableSerializer):
    """A pandas `DataFrame` or `Series`, in Arrow's IPC streaming format."""

    name = "labox.pandas.arrow.value@v1"


class ArrowDataFrameStreamSerializer(_PandasMixin, _arrow.Arrow, _arrow.TableStreamSerializer):
    """A stream of frames, in Arrow's IPC streaming format. Their columns may differ."""

    name = "labox.pandas.arrow.stream@v1"
    types = (pd.DataFrame, pd.Series)
