"""Input and output: files, tables, formulas, dates and drawings."""
