"""The device side: the C37.118 codec, clocks, PMU algorithms, faults and servers."""
