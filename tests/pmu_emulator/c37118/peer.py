"""The `synchrophasor` package's frames."""

import collections
import collections.abc


def synchrophasor_frames():
    collections.Sequence = collections.abc.Sequence  # it predates Python 3.10
    from synchrophasor import frame

    return frame
