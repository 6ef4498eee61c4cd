"""From the key `blocks` to the problem's levels, and the blocks of runs that were made anywhere."""
