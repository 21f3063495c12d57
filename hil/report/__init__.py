"""The outputs of a `Result`: console, JSON, JUnit and HTML."""
