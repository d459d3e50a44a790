"""A package for each signal, with all that the rooms know of it. `parts` says what one may hold, and `table` lists them."""
