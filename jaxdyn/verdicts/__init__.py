"""When a cell is done, and which regime it is in. Start at `decision.py`.

`evidence/` measures, `criteria/` decides, and `thresholds.py` has the numbers that they go by.
The other files ask those questions in order, so that nothing is measured unless it matters.
"""
