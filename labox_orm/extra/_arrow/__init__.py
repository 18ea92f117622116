"""What the pandas, polars and pyarrow serializers share.

Each library turns its values into Arrow tables, with a note of what Arrow cannot say. The two
formats, Arrow IPC and Parquet, give back tables and notes exactly. A value is a stream of one.
"""
