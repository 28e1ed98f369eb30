"""One module for each subcommand, with a function or a Typer group called `command`.

Each imports its heavy parts inside that function, so that --help starts at once.
"""
