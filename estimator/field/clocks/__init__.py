"""What the frames alone say of each clock, in three stages that `tracker` runs on every second.

1. Screen: `admission` sets aside filler, frozen and dead frames, `frames` wild ones, and `islands` finds
   the PMUs on another grid.
2. Relate: `neighbours` chooses pairs of PMUs, and `relations` learns Ohm's law for each pair. What that
   leaves of an angle's change is the difference of two clocks. `consensus` reads the graph of them.
3. Segment: `segments` follows a clock that has left the consensus, and `shapes` says what it did.

The skew, which comes from the reset at each second, needs no neighbour: `skew`, `harmonics` and `readout`.
"""
