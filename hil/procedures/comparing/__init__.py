"""`compare`: what went into a concentrator against what came out.

feeds -> a track for each station and side -> pairs of tracks -> each frame's fate -> accounts -> result

`comparison` holds the frames of both sides until each has moved on, then judges and forgets them.
"""
