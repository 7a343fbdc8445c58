"""Annual losses on grids: the FFT, Panjer's recursion, and the refinement that gives their errors."""
