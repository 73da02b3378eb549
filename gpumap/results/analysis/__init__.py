"""What is worked out from a finished result: formulas, reductions, survival, resonances, tables.

All of it reads the result in blocks, so a result need not fit in memory.
"""
