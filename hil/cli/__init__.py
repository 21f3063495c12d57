"""The command line. Modules here import little at the top, so that `--help` is quick."""
