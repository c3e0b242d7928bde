"""From a spec's formulas to the columns of its matrices."""
