"""The bench: clients, recordings, instruments, procedures, checks and reports."""
