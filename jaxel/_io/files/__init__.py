"""Read files as people save them, and write tables."""

from .reader import IfPresent, read_table
from .rounding import printable
from .writer import FORMATS, format_table
