"""Tables as people keep them, read in four stages.

1. `cells/`      a file, workbook or DataFrame becomes sheets of cells; numbers, times and units in them
2. `blocks/`     a sheet falls into rectangles, each with its titles, its header and its units
3. `meaning/`    a block is a list of edges, a list of nodes, a matrix with margins, or series
4. `stages.py`   what they all say becomes one Network, unless something is missing or said twice

`stages.py` also runs them in this order, and `ledger.py` records what became of every block and column.
"""
