"""The `rsmatmul` command: its subcommands, its matrix files and its messages."""
