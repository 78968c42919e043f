"""The `smre` command, one file per subcommand.

Commands import the numerical layers only when they run, so that `--help` answers at once.
"""
