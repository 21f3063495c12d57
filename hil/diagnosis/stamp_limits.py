"""Every number in the checks of timestamps, with its origin. A test fails if one is changed 2.5-fold.

What a network or the receiver's clock can do sets most of them. "Chosen" ones come from no standard.
"""

# Chosen: more than an ordinary computer's clock is off UTC, and than two paths' delays differ.
PATH_S = 0.5
# Chosen: a whole second must show, less `STEADY_S`. No change of route is as large.
NEARLY_A_SECOND_S = 0.9
# Chosen: a concentrator waits no longer for its slowest PMU, so a greater lead is no delay of the others.
LONGEST_WAIT_S = 5.0
# Chosen: a path's least latency moves less than this, unless frames are held up or replayed.
STEADY_S = 0.1
# Chosen: the latency moves by a small jump's size to within this share of it, so one frame is told from two.
MATCH_SHARE = 0.33
# Chosen: a change of route rarely matches the frames that it loses this closely.
EXACT_S = 0.001
# A cycle at 50 Hz: the least error of a stamp that the angles cannot show.
CYCLE_S = 0.02
# A pcap's resolution. A converter gives a frame its stamp as its arrival, to within this.
MADE_UP_S = 1.5e-6

# Chosen: either side of a break is judged on this long, and events this close are one.
SIDE_S = 2
# Chosen: fewer frames may be single ones with a wrong stamp, or single ones that were held up.
FEW_FRAMES = 3
# Chosen: one stray stamp in five minutes at 30 frames/s.
STRAY_SHARE = 1e-4
# Chosen, to bound memory: the floors, the jumps, and the seconds of which a station keeps one frame.
KEPT = 64

# RFC 5905 lets NTP slew the receiver's clock by 500 ppm; a fifth more is for the measurement.
RECEIVER_GAIN = 600e-6
# Chosen: a cheap crystal's tolerance. Against other PMUs the receiver's clock cancels.
OWN_GAIN = 100e-6
# Chosen: no clock is this far off, so the frames are not sent in real time.
REPLAY_GAIN = 0.1
# Chosen: jitter and changes of route do not make so many like steps in a row.
RAMP_STEPS = 6
# `record` closes longer gaps when it makes up arrivals for raw frames.
LONGEST_CONVERTED_GAP_S = 3600
