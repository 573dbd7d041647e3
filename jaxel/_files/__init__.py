"""Read files as people save them, and write tables."""

from .options import ReadingOptions
from .reader import FileContents, contents_of, read_table
from .writer import FORMATS, format_table, printable
