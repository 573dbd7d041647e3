"""Read files as people save them, and write tables."""

from .reader import IfPresent, read_table
from .writer import FORMATS, format_table, printable
