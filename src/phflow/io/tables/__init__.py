"""The reader of spreadsheets and other tables that were laid out for people. It works in four stages.

1. `sources.py` turns a file into sheets of cells. `cells/` parses the numbers, times and units in them.
2. `blocks.py`  cuts each sheet into blocks: rectangles of data, with their titles, header and units.
3. `meaning/`   reads each block as a list of edges, a list of nodes, a matrix, series or trips.
4. `merging.py` merges the blocks into one graph. `scales.py` converts their units, `completeness.py` checks
                that nothing is missing, and `filling.py` adds the result to a Network.

`stages.py` runs the stages in order, and `ledger.py` records what became of every block and column.

A *key* is our name for a kind of data, such as "cost"; a *heading* is the user's word for it. A *margin* is a
row or column beside a matrix, such as the supplies of a transportation tableau. A *place* is a location for a
message, such as "sheet 'edges': row 7". A *side* is 1 for supply and -1 for demand.
"""
