"""`python -m controller` is the `packrank` command."""

from controller.cli.root import main

if __name__ == "__main__":
    main(prog_name="packrank")
