"""`python -m packrank` is the `packrank` command."""

from packrank.cli import main

if __name__ == "__main__":
    main(prog_name="packrank")
