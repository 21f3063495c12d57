"""Recordings: reading them as users have them, writing them, and serving them again."""
