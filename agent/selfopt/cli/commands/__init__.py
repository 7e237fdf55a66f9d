"""One module per command, each with `register(app)`.

All of them are imported for `--help`, so they import their work inside the command.
"""
