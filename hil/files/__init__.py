"""Reading the files that users type and save."""
