"""What each meter and line did, in SQL.

Records become observations, which are appended as they come (`writer`). A `Tracker` reads them in the order of their own
times, each once, and gives counts for each interval, registrations and episodes. `upkeep` stores those by the hour, with the
tracker's state. `reader` takes the stored hours and tracks the rest, so a late or repeated record needs no special case.
"""
