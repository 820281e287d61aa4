"""From formulas, tables, groups and times to checked arrays."""
