"""Files as people save them: tables, JSON and Influx lines, plain or gzipped."""

from swcpd_stream.readings.files.chunk import Chunk
from swcpd_stream.readings.files.order import read_files
from swcpd_stream.readings.files.reader import read_file, table_layout, table_rows

__all__ = ["Chunk", "read_file", "read_files", "table_layout", "table_rows"]
