"""How files are read and defaults chosen. A run keeps the conventions that it began with.

1. Only names and row counts tell an identifier, and a table trains as any other data does.
2. Codes, units, scales of images and a graph's count line are understood, and a table has
   defaults of its own.
"""

CURRENT = 2
