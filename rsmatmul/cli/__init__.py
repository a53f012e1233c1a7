"""The `rsmatmul` command: its subcommands, matrix files and terminal output."""
