"""The three engines: each gives the loss and its slope for some information."""
