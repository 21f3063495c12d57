"""The one pipeline from sources to a verdict on each clock. `clock`, `estimate`, `run` and `watch` use it."""
