"""From rows to estimates: where time is cut and read, the blocks of arrays, and the maximum."""
